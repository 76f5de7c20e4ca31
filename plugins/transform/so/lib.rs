//! Builds `libtransform.so`.

robot_broker_plugin::export!(plugin_transform::Transform);
