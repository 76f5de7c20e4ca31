//! Builds `libexternal.so`.

robot_broker_plugin::export!(plugin_external::External);
