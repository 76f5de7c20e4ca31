//! Builds `libgripper_driver.so`.

robot_broker_plugin::export!(plugin_gripper_driver::GripperDriver);
