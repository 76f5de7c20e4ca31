//! A basic module.

use robot_broker_module::{Functions, Module, Scope};
use robot_broker_plugin::messages::std_msgs::Float64;
use robot_broker_plugin::{Result, Setup};

/// It doubles a number, and reports that as an event.
pub struct Doubler;

impl Doubler {
    fn double(&mut self, cx: &mut Scope, x: Float64) -> Result<(Float64,)> {
        cx.event("doubled", ())?;
        Ok((Float64 { data: 2.0 * x.data + cx.jobs() as f64 },))
    }
}

impl Module for Doubler {
    const NAME: &str = "doubler";
    const DESCRIPTOR: &str = r#"{"Basic Module": "Doubler", "Events": [{"Name": "doubled"}], "Functions": [{
        "Name": "double",
        "Input-params": [{"Name": "x", "Data-type": "std_msgs/Float64"}],
        "Output-params": [{"Name": "y", "Data-type": "std_msgs/Float64"}]
    }]}"#;
    type Config = ();
    type Job = ();

    fn new(_: (), _: &mut Setup, functions: &mut Functions<Self>) -> Result<Self> {
        functions.add("double", Self::double);
        Ok(Self)
    }
}
