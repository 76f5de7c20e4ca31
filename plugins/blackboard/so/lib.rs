//! Builds `libblackboard.so`.

robot_broker_plugin::export!(plugin_blackboard::Blackboard);
