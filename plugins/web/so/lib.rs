//! Builds `libweb.so`.

robot_broker_plugin::export!(plugin_web::Web);
