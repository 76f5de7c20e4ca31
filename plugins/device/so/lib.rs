//! Builds `libdevice.so`.

robot_broker_plugin::export!(plugin_device::Device);
