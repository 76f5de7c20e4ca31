//! `modulo_base`: the basic module `Modulo-Base`, which moves the base.

#![forbid(unsafe_code)]

mod config;
mod steering;

use std::time::Duration;

pub use config::Config;
use robot_broker_module::{AsPlugin, Functions, Module, Returned, Scope};
use robot_broker_plugin::messages::geometry_msgs::{Point, Pose2D, Twist, Vector3};
use robot_broker_plugin::messages::nav_msgs::Odometry;
use robot_broker_plugin::messages::std_msgs::{Bool, Float64};
use robot_broker_plugin::{Input, Message, Output, Result, Setup, Time};
use serde::{Deserialize, Serialize};
use steering::{Approach, Steer};

/// The plugin.
pub type ModuloBase = AsPlugin<Base>;

/// The module.
pub struct Base {
    config: Config,
    odom: Input<Odometry>,
    cmd_vel: Output<Twist>,
    latest: Option<(Pose2D, Time)>,
}

/// A move in progress.
#[derive(Debug, Serialize, Deserialize)]
pub enum Move {
    /// `desplazar`.
    Timed {
        /// Linear x, y and z, then angular.
        velocity: [f64; 6],
        /// When it ends.
        until: Time,
    },
    /// `posicion`, and the time of the last odometry that it used.
    ToPoint(Approach, Time),
}

fn twist([x, y, z, roll, pitch, yaw]: [f64; 6]) -> Twist {
    let angular = Some(Vector3 { x: roll, y: pitch, z: yaw });
    Twist { linear: Some(Vector3 { x, y, z }), angular }
}

fn require_idle(cx: &Scope) -> Result {
    if cx.jobs() == 0 { Ok(()) } else { Err("the base is busy with another move".into()) }
}

impl Base {
    fn desplazar(&mut self, cx: &mut Scope, velocidad: Twist, duracion: Float64) -> Result<Move> {
        require_idle(cx)?;
        let (v, w) = (velocidad.linear.unwrap_or_default(), velocidad.angular.unwrap_or_default());
        let velocity = [v.x, v.y, v.z, w.x, w.y, w.z];
        if !velocity.iter().all(|part| part.is_finite()) {
            return Err("`velocidad` is not finite".into());
        }
        let longest = f64::from(self.config.max_duration_ms) / 1000.0;
        if !(0.0..=longest).contains(&duracion.data) {
            return Err(format!("`duracion` must be from 0 to {longest} s").into());
        }
        if duracion.data > 0.0 {
            cx.publish(self.cmd_vel, &twist(velocity));
        }
        Ok(Move::Timed { velocity, until: cx.now() + Duration::from_secs_f64(duracion.data) })
    }

    fn posicion(&mut self, cx: &mut Scope, posicion_meta: Point) -> Result<Move> {
        require_idle(cx)?;
        if !(posicion_meta.x + posicion_meta.y).is_finite() {
            return Err("`posicion_meta` is not finite".into());
        }
        Ok(Move::ToPoint(Approach::new(posicion_meta.x, posicion_meta.y), cx.now()))
    }

    fn approach(
        &mut self,
        cx: &mut Scope,
        approach: &mut Approach,
        heard: &mut Time,
    ) -> Result<Option<Returned>> {
        let patience = Duration::from_millis(self.config.silence_ms.into());
        let Some((pose, time)) = self.latest.filter(|(_, time)| cx.now() - *time <= patience)
        else {
            // A new instance has heard nothing yet, so the job remembers when odometry last came.
            if cx.now() - *heard <= patience {
                return Ok(None);
            }
            return Err(format!("no odometry for {patience:?}, so the base was stopped").into());
        };
        *heard = time;
        let here = Point { x: pose.x, y: pose.y, z: 0.0 };
        let arrived = match approach.steer(pose, cx.now(), &self.config) {
            Steer::Go { speed, turn_rate } => {
                cx.publish(self.cmd_vel, &twist([speed, 0.0, 0.0, 0.0, 0.0, turn_rate]));
                return Ok(None);
            }
            Steer::Arrived => true,
            Steer::Stalled => cx.event("bloqueado", (here,)).map(|()| false)?,
        };
        Ok(Some(Returned::new((Bool { data: arrived }, here))))
    }
}

impl Module for Base {
    const NAME: &str = "modulo_base";
    const DESCRIPTOR: &str = include_str!("../../../config/modulo_base.json");
    type Config = Config;
    type Job = Move;
    robot_broker_plugin::about!();

    fn new(config: Config, setup: &mut Setup, functions: &mut Functions<Self>) -> Result<Self> {
        config.check(setup);
        functions.add_job("desplazar", Self::desplazar);
        functions.add_job("posicion", Self::posicion);
        let (odom, cmd_vel) = (setup.input("odom"), setup.output("cmd_vel"));
        Ok(Self { config, odom, cmd_vel, latest: None })
    }

    fn on_message(&mut self, cx: &mut Scope, message: &Message) -> Result {
        if let Some(pose) = self.odom.read(cx, message).as_ref().and_then(steering::planar) {
            self.latest = Some((pose, message.time()));
        }
        Ok(())
    }

    fn step(&mut self, cx: &mut Scope, job: &mut Move) -> Result<Option<Returned>> {
        match job {
            Move::Timed { until, .. } if *until <= cx.now() => Ok(Some(Returned::new(()))),
            Move::Timed { velocity, .. } => {
                cx.publish(self.cmd_vel, &twist(*velocity));
                Ok(None)
            }
            Move::ToPoint(approach, heard) => self.approach(cx, approach, heard),
        }
    }

    fn end(&mut self, cx: &mut Scope, _: Move) {
        cx.publish(self.cmd_vel, &twist([0.0; 6]));
    }
}
