//! Builds `libzenoh.so`.

robot_broker_plugin::export!(plugin_zenoh::Zenoh);
