//! Builds `libnmea.so`.

robot_broker_plugin::export!(plugin_nmea::Nmea);
