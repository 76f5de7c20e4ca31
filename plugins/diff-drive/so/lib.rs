//! Builds `libdiff_drive.so`.

robot_broker_plugin::export!(plugin_diff_drive::DiffDrive);
