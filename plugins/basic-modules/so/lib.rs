//! Builds `libbasic_modules.so`.

robot_broker_plugin::export!(plugin_basic_modules::BasicModules);
