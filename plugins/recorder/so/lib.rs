//! Builds `librecorder.so`.

robot_broker_plugin::export!(plugin_recorder::Recorder);
