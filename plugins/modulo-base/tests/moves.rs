//! The module driving an ideal differential base, on a virtual clock.

use std::time::Duration;

use plugin_modulo_base::ModuloBase;
use robot_broker_plugin::messages::basic_modules::{Call, Event, Outcome, Status};
use robot_broker_plugin::messages::geometry_msgs::{
    Point, Pose, Pose2D, PoseWithCovariance, Quaternion, Twist,
};
use robot_broker_plugin::messages::nav_msgs::Odometry;
use robot_broker_plugin::messages::prost::Message;
use robot_broker_plugin::{CallId, MessageType};
use robot_broker_testing::TestHost;

const FORWARD: [&str; 2] = [r#"{"linear": {"x": 0.2}}"#, r#"{"data": 2}"#];

struct Floor {
    host: TestHost,
    pose: Pose2D,
    command: (f64, f64),
    stuck: bool,
    silent: bool,
}

impl Floor {
    fn new() -> Self {
        let host = TestHost::start::<ModuloBase>("()").unwrap();
        Self { host, pose: Pose2D::default(), command: (0.0, 0.0), stuck: false, silent: false }
    }

    fn call(&mut self, function: &str, msgs: &[&str], timeout_ms: u32) -> CallId {
        let (function, msgs) = (function.into(), msgs.iter().map(|&text| text.into()).collect());
        self.host.call("call", &Call { function, msgs, timeout_ms, ..Call::default() })
    }

    fn run(&mut self, milliseconds: u32) {
        for _ in 0..milliseconds / 10 {
            if let Some(twist) = self.host.take::<Twist>("cmd_vel").pop() {
                self.command = (twist.linear.unwrap().x, twist.angular.unwrap().z);
            }
            let seconds = if self.stuck { 0.0 } else { 0.01 };
            let Pose2D { x, y, theta } = &mut self.pose;
            *x += self.command.0 * theta.cos() * seconds;
            *y += self.command.0 * theta.sin() * seconds;
            *theta += self.command.1 * seconds;
            let (z, w) = (*theta / 2.0).sin_cos();
            let pose = Some(Pose {
                position: Some(Point { x: *x, y: *y, z: 0.0 }),
                orientation: Some(Quaternion { x: 0.0, y: 0.0, z, w }),
            });
            let pose = Some(PoseWithCovariance { pose, covariance: vec![] });
            if !self.silent {
                self.host.send("odom", &Odometry { pose, ..Odometry::default() });
            }
            self.host.advance(Duration::from_millis(10));
        }
    }

    /// The one result, with the base standing still.
    fn outcome(&mut self) -> Outcome {
        self.run(10);
        assert_eq!(self.command, (0.0, 0.0));
        let [outcome] = self.host.take::<Outcome>("result").try_into().expect("one result");
        outcome
    }
}

#[test]
fn desplazar_moves_for_its_duration_through_a_swap() {
    let mut floor = Floor::new();
    floor.call("desplazar", &FORWARD, 0);
    floor.run(1000);
    floor.host.swap().unwrap();
    floor.run(2000);
    assert_eq!(floor.outcome().status(), Status::Ok);
    assert!((floor.pose.x - 0.4).abs() < 0.005, "{:?}", floor.pose);
}

#[test]
fn posicion_reaches_points_all_around() {
    for (x, y) in [(1.0, 0.0), (-1.0, 0.0), (0.0, 0.07), (-0.5, -2.0), (0.0, 0.0)] {
        let mut floor = Floor::new();
        floor.call("posicion", &[&format!(r#"{{"x": {x}, "y": {y}}}"#)], 0);
        floor.run(500);
        floor.host.swap().unwrap();
        floor.run(15_000);
        let outcome = floor.outcome();
        assert_eq!(outcome.names, ["bandera_exito", "posicion_final"]);
        assert_eq!(outcome.msgs[0], r#"{"data": true}"#);
        assert!((floor.pose.x - x).hypot(floor.pose.y - y) <= 0.05, "{:?}", floor.pose);
    }
}

#[test]
fn a_blocked_base_gives_up_and_says_so() {
    let mut floor = Floor { stuck: true, ..Floor::new() };
    floor.call("posicion", &[r#"{"x": 1}"#], 0);
    floor.run(2100);
    assert_eq!(floor.outcome().msgs[0], r#"{"data": false}"#);
    assert_eq!(floor.host.take::<Event>("events")[0].event, "bloqueado");
}

#[test]
fn silent_odometry_stops_the_base() {
    let mut floor = Floor::new();
    floor.call("posicion", &[r#"{"x": 9}"#], 0);
    floor.run(1000);
    floor.silent = true;
    floor.run(550);
    assert!(floor.outcome().error.starts_with("no odometry"));
}

#[test]
fn a_cancellation_a_timeout_and_a_failed_caller_each_stop_the_base() {
    type Ending = fn(&mut Floor, CallId);
    let endings: [(Ending, Status); 3] = [
        (
            |floor, id| {
                let cancel = Call { cancel: true, ..Call::default() }.encode_to_vec();
                floor.host.queue("call", &MessageType::of::<Call>(), Some(id), &cancel);
                floor.host.settle();
            },
            Status::Cancelled,
        ),
        (|floor, _| floor.run(500), Status::Timeout),
        (|floor, _| floor.host.set_peers("call", 1, 1), Status::Cancelled),
    ];
    for (end, status) in endings {
        let mut floor = Floor::new();
        let id = floor.call("desplazar", &FORWARD, 1000);
        floor.run(500);
        end(&mut floor, id);
        assert_eq!(floor.outcome().status(), status);
    }
}

#[test]
fn a_stop_ends_the_move_and_a_restart_does_not_resume_it() {
    let [mut stopped, mut crashed] = [Floor::new(), Floor::new()];
    stopped.call("desplazar", &FORWARD, 0);
    stopped.host.stop();
    assert_eq!(stopped.host.take::<Twist>("cmd_vel").pop().unwrap().linear.unwrap().x, 0.0);
    crashed.call("desplazar", &FORWARD, 0);
    crashed.host.swap().unwrap();
    crashed.host.restart().unwrap();
    crashed.host.take_raw("cmd_vel");
    crashed.run(500);
    assert_eq!(crashed.pose.x, 0.0);
}

#[test]
fn unsound_calls_move_nothing() {
    let mut floor = Floor::new();
    for (function, msgs, expected) in [
        ("desplazar", &[r#"{"linear": {"x": NaN}}"#, FORWARD[1]][..], "not finite"),
        ("desplazar", &[FORWARD[0], r#"{"data": -1}"#], "from 0 to 60 s"),
        ("desplazar", &[FORWARD[0]], "takes 2 arguments, not 1"),
        ("posicion", &[r#"{"x": Infinity}"#], "not finite"),
        ("posición", &[], "did you mean `posicion`?"),
    ] {
        floor.call(function, msgs, 0);
        assert_eq!(floor.host.published("cmd_vel"), 0);
        let error = floor.outcome().error;
        assert!(error.contains(expected), "{error}");
    }
    floor.call("desplazar", &FORWARD, 0);
    floor.call("desplazar", &FORWARD, 0);
    assert!(floor.host.take::<Outcome>("result")[0].error.contains("busy"));
}

#[test]
fn the_robots_stop_ends_a_move_and_its_release_moves_nothing() {
    let mut floor = Floor::new();
    floor.call("desplazar", &FORWARD, 0);
    floor.run(500);
    floor.host.latch();
    assert_eq!(floor.outcome().status(), Status::Cancelled);
    floor.call("desplazar", &FORWARD, 0);
    assert_eq!(floor.outcome().error, "the robot is stopped");

    let msgs = FORWARD.map(String::from).into();
    let call = Call { function: "desplazar".into(), msgs, ..Call::default() };
    floor.host.queue("call", &MessageType::of::<Call>(), None, &call.encode_to_vec());
    floor.host.stall(Duration::from_millis(10));
    floor.host.release();
    assert_eq!(floor.outcome().error, "the robot is stopped");
    floor.call("desplazar", &FORWARD, 0);
    floor.run(2100);
    assert_eq!(floor.outcome().status(), Status::Ok);
}

#[test]
fn a_move_ends_with_its_caller_even_across_a_swap() {
    let mut floor = Floor::new();
    let call = floor.call("desplazar", &FORWARD, 0);
    floor.run(500);
    floor.host.swap().unwrap();
    floor.host.abandon(call);
    assert_eq!(floor.outcome().error, "its caller is gone");
}
