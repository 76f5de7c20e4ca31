//! Builds `libmodrob_sim.so`.

robot_broker_plugin::export!(plugin_modrob_sim::ModrobSim);
