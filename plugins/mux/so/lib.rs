//! Builds `libmux.so`.

robot_broker_plugin::export!(plugin_mux::Mux);
