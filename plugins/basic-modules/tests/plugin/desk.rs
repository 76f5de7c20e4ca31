use std::time::Duration;

use plugin_basic_modules::BasicModules;
use robot_broker_plugin::messages::Typed;
use robot_broker_plugin::messages::basic_modules::{Call, Outcome};
use robot_broker_plugin::{CallId, MessageType};
use robot_broker_testing::{Builder, TestHost};

pub struct Desk(pub TestHost);

pub fn builder(settings: &str) -> Builder {
    TestHost::builder::<BasicModules>(&format!(
        r#"(timeout_ms: 1000, {settings} modules: {{
            "base": (descriptor: "../../config/modulo_base.json"),
            "arm": (descriptor: "tests/plugin/arm.json", ros: true),
        }})"#
    ))
}

pub fn strings(texts: &[&str]) -> Vec<String> {
    texts.iter().map(|&text| text.to_owned()).collect()
}

pub fn call(module: &str, function: &str, msgs: &[&str]) -> Call {
    Call {
        basic_mod: module.into(),
        function: function.into(),
        msgs: strings(msgs),
        ..Call::default()
    }
}

/// What `posicion` returns.
pub fn arrived(success: bool) -> Outcome {
    Outcome {
        names: strings(&["bandera_exito", "posicion_final"]),
        rostypes: strings(&["std_msgs/Bool", "geometry_msgs/Point"]),
        msgs: strings(&[&format!(r#"{{"data": {success}}}"#), r#"{"x": 1}"#]),
        ..Outcome::default()
    }
}

impl Desk {
    pub fn new(settings: &str) -> Self {
        let mut host = builder(settings).start().unwrap();
        host.set_peers("base_call", 1, 0);
        host.set_peers("fetch", 1, 0);
        Self(host)
    }

    pub fn wait(&mut self, milliseconds: u64) {
        self.0.advance(Duration::from_millis(milliseconds));
    }

    /// The one message on an output, with its call id.
    pub fn one<T: Typed>(&mut self, port: &str) -> (CallId, T) {
        let [message] = self.0.take_raw(port).try_into().expect("one message");
        (message.call.unwrap(), T::decode(&*message.payload).unwrap())
    }

    pub fn reply<T: Typed>(&mut self, port: &str, id: CallId, reply: &T) {
        self.0.queue(port, &MessageType::of::<T>(), Some(id), &reply.encode_to_vec());
        self.0.settle();
    }

    /// Answers the one call that the base has been sent, and returns that call.
    pub fn answer_base(&mut self, outcome: &Outcome) -> Call {
        let (id, call) = self.one("base_call");
        self.reply("base_result", id, outcome);
        call
    }

    pub fn outcome(&mut self) -> Outcome {
        self.one("result").1
    }
}
