//! Builds `libgamepad.so`.

robot_broker_plugin::export!(plugin_gamepad::Gamepad);
