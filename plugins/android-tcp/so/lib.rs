//! Builds `libandroid_tcp.so`.

robot_broker_plugin::export!(plugin_android_tcp::AndroidTcp);
