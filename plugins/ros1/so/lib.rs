//! Builds `libros1.so`.

robot_broker_plugin::export!(plugin_ros1::Ros1);
