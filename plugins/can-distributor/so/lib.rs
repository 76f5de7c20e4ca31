//! Builds `libcan_distributor.so`.

robot_broker_plugin::export!(plugin_can_distributor::CanDistributor);
