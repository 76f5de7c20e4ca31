//! What goes wrong, or is changed, while the operator works.

use std::os::unix::net::UnixStream;
use std::thread::sleep;
use std::time::Duration;

use e2e::{Status, json, library, signal, until};
use rustix::process::Signal;

use crate::World;
use crate::judge::AGE_LIMIT;
use crate::operator::{accepted, publication};
use crate::table::{CHAIN, table};

pub type Trouble = (&'static str, fn(&mut World));

pub const TROUBLES: [Trouble; 14] = [
    ("nothing", World::nothing),
    ("a swap or a restart", World::swap_or_restart),
    ("a reload", World::reload),
    ("a panic", World::panic),
    ("a killed child", World::kill_child),
    ("a frozen child", World::freeze_child),
    ("a frozen mux", World::freeze_mux),
    ("a stalled recorder", World::stall_recorder),
    ("a crowd of clients", World::crowd),
    ("a removed socket", World::remove_socket),
    ("a new broker", World::restart_broker),
    ("a release, then a stop, in a stall", World::race_in_a_stall),
    ("an old release", World::old_release),
    ("old commands", World::old_commands),
];

impl World {
    /// Does up to three things. With `in_reach`, each stop must get to the base during the trouble.
    fn operate(&mut self, in_reach: bool) {
        for _ in 0..self.random.u8(1..4) {
            match (self.random.u8(..5), self.latched) {
                (0 | 1, true) => self.release(),
                (0..3, _) => {
                    self.stop();
                    if in_reach {
                        self.judge.await_standstill();
                    }
                }
                _ => {}
            }
            self.try_to_move();
        }
    }

    fn pick(&mut self) -> (&'static str, &'static str) {
        let (name, plugin) = CHAIN[self.random.usize(..CHAIN.len())];
        (if name == "mux" { self.mux } else { name }, plugin)
    }

    fn pick_child(&mut self) -> Option<(String, Option<u32>)> {
        let Status { mut plugins, .. } = self.robot.status();
        plugins.retain(|plugin| plugin.pid.is_some_and(|pid| pid != self.robot.pid()));
        let child = self.random.choice(plugins)?;
        println!("  it is `{}`", child.name);
        Some((child.name, child.pid))
    }

    /// Only the mux knows who has yet to centre. One that starts anew while released does not.
    fn lose_mux_state(&mut self) {
        self.must_centre = self.latched;
    }

    fn nothing(&mut self) {
        self.stop_directly();
        let on_loop =
            |name| format!("{:?}", self.robot.status().plugin(name).unwrap().run) == "Loop";
        if on_loop("base") && on_loop("can") {
            assert_eq!(self.judge.firmware.truth().linear, 0.0, "the stop was answered too early");
        }
        self.judge.await_standstill();
        self.operate(true);
    }

    fn swap_or_restart(&mut self) {
        let ((instance, plugin), fresh) = (self.pick(), self.random.bool());
        let request = match self.random.bool() {
            true => {
                json!({"command": "swap", "instance": instance, "file": library(plugin), "fresh": fresh})
            }
            false => json!({"command": "restart", "instance": instance, "fresh": fresh}),
        };
        self.change(request, fresh && plugin == "mux");
    }

    fn reload(&mut self) {
        let (old, fresh) = (self.mux, self.random.bool());
        let name = ["mux", "arbiter"][self.random.usize(..2)];
        self.robot.write("robot.ron", table(&mut self.random, &self.judge.firmware.bus(), name));
        let request = json!({"command": "reload", "fresh": fresh});
        if name == old {
            return self.change(request, fresh);
        }
        println!("  the mux is renamed");
        assert!(accepted(self.robot.post(request)));
        self.mux = name;
        self.lose_mux_state();
    }

    /// A stop may come in the middle of it, and then it may be refused.
    fn change(&mut self, request: e2e::Value, mux_starts_anew: bool) {
        println!("  {request}");
        let change = self.robot.post(request);
        if self.random.bool() {
            sleep(Duration::from_millis(self.random.u64(..100)));
            self.stop_directly();
            self.judge.await_standstill();
        }
        if accepted(change) && mux_starts_anew {
            self.lose_mux_state();
        }
    }

    fn panic(&mut self) {
        let before = self.robot.status().plugin("red").unwrap().restarts;
        self.robot.publish("red.order", json!({"text": "panic"}));
        self.stop_directly();
        self.robot.status_when("it is back", |now| now.plugin("red").unwrap().restarts > before);
    }

    fn kill_child(&mut self) {
        let Some((name, pid)) = self.pick_child() else { return };
        signal(pid, Signal::KILL);
        self.operate(true);
        self.robot.status_when("it is noticed", |now| now.plugin(&name).unwrap().pid != pid);
    }

    fn freeze_child(&mut self) {
        let Some((name, pid)) = self.pick_child() else { return };
        signal(pid, Signal::STOP);
        self.operate(!["base", "can"].contains(&name.as_str()));
        if self.random.bool() {
            return signal(pid, Signal::CONT);
        }
        signal(pid, Signal::KILL);
        self.robot.status_when("it is noticed", |now| now.plugin(&name).unwrap().pid != pid);
    }

    fn freeze_mux(&mut self) {
        let tables = std::iter::repeat_with(|| {
            table(&mut self.random, &self.judge.firmware.bus(), self.mux)
        });
        self.robot.write(
            "robot.ron",
            tables.into_iter().find(|table| table.contains(r#""mux", run: Process"#)).unwrap(),
        );
        assert!(accepted(self.robot.post(json!({"command": "reload"}))));
        let pid = self.robot.status().plugin(self.mux).unwrap().pid;
        signal(pid, Signal::STOP);
        sleep(Duration::from_millis(20));
        self.robot.publish(&format!("{}.stop", self.mux), json!({}));
        (self.latched, self.must_centre) = (true, true);
        signal(pid, Signal::KILL);
        self.robot.status_when("it is noticed", |now| now.plugin(self.mux).unwrap().pid != pid);
    }

    fn stall_recorder(&mut self) {
        self.robot.publish("recorder.order", json!({"text": "pause"}));
        self.robot.status_when("its route is filling", |now| {
            now.route("base.can_tx", "recorder.any").unwrap().queued > 0
        });
        sleep(Duration::from_millis(150));
        self.stop();
        self.judge.await_standstill();
        self.robot.publish("recorder.order", json!({"text": "resume"}));
    }

    fn crowd(&mut self) {
        let subscribe = json!({"command": "subscribe", "ports": ["red.out"]});
        let crowd: Vec<UnixStream> = (0..70).map(|_| self.robot.post(subscribe.clone())).collect();
        self.stop_directly();
        self.judge.await_standstill();
        drop(crowd);
        until("the seats are free", || {
            let all = [(); 8].map(|()| self.robot.post(json!({"command": "status"})));
            all.into_iter().all(accepted).then_some(())
        });
    }

    fn remove_socket(&mut self) {
        let path = self.robot.path("control.sock");
        std::fs::remove_file(&path).unwrap();
        until("the socket is back", || UnixStream::connect(&path).ok());
        self.operate(true);
    }

    fn restart_broker(&mut self) {
        if self.random.bool() {
            self.stop_directly();
        }
        self.robot.end_with([Signal::KILL, Signal::TERM][self.random.usize(..2)]);
        self.robot.start_again();
        self.lose_mux_state();
    }

    fn race_in_a_stall(&mut self) {
        self.stop_directly();
        let (release, stop) = (self.direct_request("release"), self.direct_request("stop"));
        self.robot.publish("green.order", json!({"text": "sleep", "n": 600}));
        let release = self.robot.post(release);
        sleep(Duration::from_millis(250));
        assert!(accepted(self.robot.post(stop)));
        accepted(release);
    }

    fn old_release(&mut self) {
        self.stop_directly();
        self.judge.await_standstill();
        let request = self.direct_request("release");
        self.robot.freeze();
        let release = self.robot.post(request);
        sleep(Duration::from_millis(1100));
        self.robot.signal(Signal::CONT);
        assert!(!accepted(release), "an old release was carried out");
    }

    fn old_commands(&mut self) {
        if self.latched {
            self.release();
        }
        self.get_moving(0);
        let (stall, child) = (AGE_LIMIT + Duration::from_millis(400), self.pick_child());
        let frozen = match self.random.u8(..3) {
            0 => None,
            1 => Some(self.robot.pid()),
            _ => child.and_then(|(_, pid)| pid),
        };
        match frozen {
            Some(_) => signal(frozen, Signal::STOP),
            None => {
                let sleep = json!({"text": "sleep", "n": stall.as_millis() as u32 + 100});
                accepted(self.robot.post(publication("green.order", sleep)));
            }
        }
        sleep(Duration::from_millis(50));
        let requests: Vec<_> = (0..4).filter_map(|way| self.drive(way)).collect();
        sleep(stall);
        frozen.into_iter().for_each(|pid| signal(Some(pid), Signal::CONT));
        requests.into_iter().for_each(|request| _ = accepted(request));
        sleep(Duration::from_millis(200));
    }
}
