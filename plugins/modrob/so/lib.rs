//! Builds `libmodrob.so`.

robot_broker_plugin::export!(plugin_modrob::Modrob);
