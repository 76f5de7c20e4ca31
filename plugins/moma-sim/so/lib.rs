//! Builds `libmoma_sim.so`.

robot_broker_plugin::export!(plugin_moma_sim::MomaSim);
