//! A basic module, one of a robot's skills, as plain functions with typed arguments.
//!
//! Implement [`Module`], and export [`AsPlugin`] of it. The instance takes calls on `call`, answers
//! on `result` and reports on `events`; the `basic_modules` plugin sits at the other end.
//!
//! ```
//! use robot_broker_module::{AsPlugin, Functions, Module, Scope};
//! use robot_broker_plugin::messages::std_msgs::Float64;
//! use robot_broker_plugin::{Result, Setup};
//!
//! struct Calculator;
//!
//! impl Calculator {
//!     fn add(&mut self, _: &mut Scope, a: Float64, b: Float64) -> Result<(Float64,)> {
//!         Ok((Float64 { data: a.data + b.data },))
//!     }
//! }
//!
//! impl Module for Calculator {
//!     const NAME: &str = "calculator";
//!     const DESCRIPTOR: &str = r#"{"Basic Module": "Calculator", "Functions": [{
//!         "Name": "add",
//!         "Input-params": [{"Name": "a", "Data-type": "std_msgs/Float64"},
//!                          {"Name": "b", "Data-type": "std_msgs/Float64"}],
//!         "Output-params": [{"Name": "sum", "Data-type": "std_msgs/Float64"}]
//!     }]}"#;
//!     type Config = ();
//!     type Job = ();
//!
//!     fn new(_: (), _: &mut Setup, functions: &mut Functions<Self>) -> Result<Self> {
//!         functions.add("add", Self::add);
//!         Ok(Self)
//!     }
//! }
//!
//! robot_broker_plugin::export!(AsPlugin<Calculator>);
//!
//! # fn main() -> Result {
//! use robot_broker_plugin::messages::basic_modules::{Call, Outcome};
//!
//! let mut host = robot_broker_testing::TestHost::start::<AsPlugin<Calculator>>("()")?;
//! let msgs = vec![r#"{"data": 2}"#.into(), r#"{"data": 3}"#.into()];
//! host.call("call", &Call { function: "add".into(), msgs, ..Call::default() });
//! assert_eq!(host.take::<Outcome>("result")[0].msgs, [r#"{"data": 5.0}"#]);
//! # Ok(()) }
//! ```

#![forbid(unsafe_code)]

mod adapter;
pub mod descriptor;
mod functions;
mod module;
mod signature;

pub use adapter::AsPlugin;
pub use functions::{Function, Functions, Values};
pub use module::{Module, Returned, Scope};
