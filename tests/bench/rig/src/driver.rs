use std::process::Command;

use tempfile::TempDir;

use crate::{Broker, json, root, until};

/// A driver in C, in a good build and in one that segfaults at its first velocity.
pub struct Driver(TempDir);

impl Driver {
    /// Builds both.
    pub fn build() -> Self {
        let folder = TempDir::new().unwrap();
        for (file, fault) in [("good.so", ""), ("faulty.so", "segfault(0)")] {
            let mut cc = Command::new("cc");
            cc.current_dir(root()).args([
                "-shared",
                "-fPIC",
                "-Iplugin-api/include",
                "tests/e2e/c/driver.c",
            ]);
            cc.arg(format!("-DON_MOTION={fault}")).arg("-o").arg(folder.path().join(file));
            assert!(cc.status().unwrap().success());
        }
        Self(folder)
    }

    /// The table's entry for its instance, `driver`.
    pub fn entry(&self) -> String {
        format!(r#""driver": (plugin: {:?}),"#, self.0.path().join("good.so"))
    }

    /// Puts the faulty build on probation.
    pub fn swap_to_faulty(&self, broker: &mut Broker) {
        broker.ask(json!({"command": "swap", "instance": "driver", "file": self.0.path().join("faulty.so")}));
    }

    /// Has it crash, and returns once the old program is gone.
    pub fn crash(&self, broker: &mut Broker) {
        let request =
            json!({"command": "pub", "port": "driver.in", "message": {"linear": {"x": 1}}});
        broker.write(&format!("{request}\n"));
        broker.reconnect_after_crash();
    }

    /// Waits until every instance runs again, and the driver with its good build.
    pub fn await_rollback(&self, broker: &mut Broker) {
        let status = until("every instance runs", || {
            let runs = |one: &crate::Value| one["pid"].is_u64();
            Some(broker.status())
                .filter(|status| status["plugins"].as_array().unwrap().iter().all(runs))
        });
        assert!(
            status["plugins"]
                .as_array()
                .unwrap()
                .iter()
                .any(|one| one["path"] == json!(self.0.path().join("good.so")))
        );
    }
}
