//! Builds `libros2.so`.

robot_broker_plugin::export!(plugin_ros2::Ros2);
