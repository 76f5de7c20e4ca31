use std::path::Path;

use plugin_blackboard::Blackboard;
use robot_broker_plugin::Result;
use robot_broker_plugin::messages::Typed;
use robot_broker_plugin::messages::blackboard::{Query, Stored, Values};
use robot_broker_testing::TestHost;

pub struct Board(pub TestHost);

pub fn values(rows: &[(&str, &str, &str)]) -> Values {
    Values {
        names: rows.iter().map(|row| row.0.to_owned()).collect(),
        rostypes: rows.iter().map(|row| row.1.to_owned()).collect(),
        msgs: rows.iter().map(|row| row.2.to_owned()).collect(),
        ..Values::default()
    }
}

pub fn int(number: usize) -> String {
    format!(r#"{{"data": {number}}}"#)
}

pub fn number(name: &str, number: usize) -> Values {
    values(&[(name, "std_msgs/Int32", &int(number))])
}

pub fn query(names: &[&str]) -> Query {
    Query { var_names: names.iter().map(|name| (*name).to_owned()).collect() }
}

impl Board {
    pub fn new(config: &str) -> Self {
        Self(TestHost::start::<Blackboard>(config).unwrap())
    }

    pub fn at(path: &Path) -> Result<Self> {
        TestHost::start::<Blackboard>(&format!("(path: {path:?}, history: 1)")).map(Self)
    }

    pub fn ask<R: Typed>(&mut self, port: &str, request: &impl Typed, reply: &str) -> R {
        self.0.call(port, request);
        self.0.run_until(|host| host.published(reply) == 1);
        self.0.take(reply).remove(0)
    }

    /// Returns the error.
    pub fn set(&mut self, values: &Values) -> String {
        self.ask::<Stored>("set", values, "stored").error
    }

    pub fn get(&mut self, names: &[&str]) -> Values {
        self.ask("get", &query(names), "values")
    }
}
