//! Builds `libdbc.so`.

robot_broker_plugin::export!(plugin_dbc::Dbc);
