//! Builds `libudp_module.so`.

robot_broker_plugin::export!(plugin_udp_module::UdpModule);
