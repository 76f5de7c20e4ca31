//! Builds `libbase_driver.so`.

robot_broker_plugin::export!(plugin_base_driver::BaseDriver);
