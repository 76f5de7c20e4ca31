//! Builds `libmodulo_base.so`.

robot_broker_plugin::export!(plugin_modulo_base::ModuloBase);
