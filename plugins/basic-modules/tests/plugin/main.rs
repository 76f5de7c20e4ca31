//! The plugin on a virtual clock, with the test playing the modules and the blackboard.

mod calls;
mod desk;
mod ros;
mod stop;
mod tasks;
