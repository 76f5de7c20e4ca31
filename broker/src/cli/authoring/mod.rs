//! The commands for the author of a plugin or of a basic module.

pub(super) mod descriptor;
pub(super) mod inspect;
pub(super) mod scaffold;
mod settings;
pub(super) mod subject;
mod trials;
pub(super) mod validate;
