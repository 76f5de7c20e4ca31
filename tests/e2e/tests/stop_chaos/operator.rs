//! Every way in: stops, releases and commands, and what is expected of each.

use std::io::{BufRead, BufReader};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use e2e::{Phone, Value, json, until};
use robot_broker::control::Base64;

use crate::World;
use crate::judge::NARROWEST;

/// Whether the broker has accepted a request.
pub fn accepted(request: UnixStream) -> bool {
    BufReader::new(request).lines().next().unwrap().unwrap().starts_with(r#"{"ok""#)
}

pub fn publication(port: &str, message: Value) -> Value {
    json!({"command": "pub", "port": port, "message": message})
}

impl World {
    /// A request of each kind that the broker itself answers. `verb` is `stop` or `release`.
    pub fn direct_request(&mut self, verb: &str) -> Value {
        match self.random.u8(..3) {
            0 => json!({"command": verb}),
            1 => publication(&format!("broker.{verb}"), json!({})),
            _ => publication(&format!("{}.{verb}", self.mux), json!({})),
        }
    }

    pub fn stop_directly(&mut self) {
        let request = self.direct_request("stop");
        println!("  {request}");
        assert!(accepted(self.robot.post(request)), "a stop was refused");
        (self.latched, self.must_centre) = (true, true);
    }

    pub fn stop(&mut self) {
        match self.random.u8(..5) {
            0 => self.robot.publish("red.custom_in", json!({})),
            1 => self.robot.publish("red.order", json!({"text": "latch"})),
            _ => return self.stop_directly(),
        }
        println!("  a plugin stops");
        // Its answer comes after the stop, which may find the latch set already.
        self.robot.call("red.ask", json!({}));
        (self.latched, self.must_centre) = (true, true);
    }

    /// In doubt a release is refused, and an operator tries again.
    pub fn release(&mut self) {
        self.judge.expect_release();
        until("it is released", || {
            let request = match self.random.u8(..4) {
                0 => publication("green.custom_in", json!({})),
                _ => self.direct_request("release"),
            };
            println!("  {request}");
            accepted(self.robot.post(request));
            self.robot.call("green.ask", json!({}));
            (!self.robot.status().stop.latched).then_some(())
        });
        self.latched = false;
    }

    pub fn connect_phone(&mut self) {
        self.phone = None;
        self.phone = Some(until("the phone is served", || {
            Phone::connect(self.robot.listener("android")).ok()
        }));
    }

    /// Its slider stands at "closed", and is never moved.
    pub fn push_stick(&mut self) {
        let held = self.must_centre.then_some("the stick has been held since a stop");
        if let Some(phone) = &mut self.phone {
            // The connection may have ended with its instance.
            let _ = self.judge.command(held, |speed| phone.send(speed as f32, 1.0));
        }
    }

    /// Sends a speed by one of four ways. It may be refused.
    pub fn drive(&mut self, way: u8) -> Option<UnixStream> {
        let twist = |speed: f64| json!({"linear": {"x": speed}});
        let request = |speed: f64| match way {
            1 => publication("base.cmd_vel", twist(speed)),
            2 => publication(&format!("{}.skills", self.mux), twist(speed)),
            _ => {
                let payload = Base64([&[0x0a, 9, 0x09], &speed.to_le_bytes()[..]].concat());
                json!({"command": "play", "port": format!("{}.cmd_vel", self.mux), "payload": payload})
            }
        };
        if way == 0 {
            self.push_stick();
            return None;
        }
        let forbidden = self.latched.then_some("it was sent while the stop was latched");
        Some(self.judge.command(forbidden, |speed| self.robot.post(request(speed))))
    }

    /// Tries every way to move the base and the hand.
    pub fn try_to_move(&mut self) {
        println!("  commands");
        (0..4).for_each(|way| _ = self.drive(way).map(accepted));
        let position = if self.latched { 0.0 } else { NARROWEST * (1.0 + self.random.f64()) };
        accepted(self.robot.post(publication("gripper.command", json!({"position": position}))));
        std::thread::sleep(Duration::from_millis(self.random.u64(..40)));
    }

    /// A robot that is released must also be able to move.
    pub fn get_moving(&mut self, way: u8) {
        println!("  it drives, by way {way}");
        let before = self.judge.commands_sent();
        until("the base moves", || {
            if way == 0 {
                if self.phone.as_mut().is_none_or(|phone| phone.send(0.0, 1.0).is_err()) {
                    self.connect_phone();
                }
                self.must_centre = false;
            }
            self.drive(way).map(accepted);
            std::thread::sleep(Duration::from_millis(20));
            self.judge.check();
            (self.judge.latest_obeyed > before).then_some(())
        });
    }
}
