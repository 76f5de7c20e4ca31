//! The standard plugins that are linked in, for a broker installed without their libraries.

use robot_broker_plugin::Table;

/// One line for each plugin.
#[cfg(feature = "built-in")]
pub static PLUGINS: &[&Table] = {
    use robot_broker_plugin::table;
    &[
        table::<plugin_android_tcp::AndroidTcp>(),
        table::<plugin_base_driver::BaseDriver>(),
        table::<plugin_basic_modules::BasicModules>(),
        table::<plugin_blackboard::Blackboard>(),
        table::<plugin_can_distributor::CanDistributor>(),
        table::<plugin_dbc::Dbc>(),
        table::<plugin_device::Device>(),
        table::<plugin_diff_drive::DiffDrive>(),
        table::<plugin_external::External>(),
        table::<plugin_gamepad::Gamepad>(),
        table::<plugin_gripper_driver::GripperDriver>(),
        table::<plugin_modrob::Modrob>(),
        table::<plugin_modrob_sim::ModrobSim>(),
        table::<plugin_modulo_base::ModuloBase>(),
        table::<plugin_moma_sim::MomaSim>(),
        table::<plugin_mux::Mux>(),
        table::<plugin_nmea::Nmea>(),
        table::<plugin_recorder::Recorder>(),
        table::<plugin_ros1::Ros1>(),
        table::<plugin_transform::Transform>(),
        table::<plugin_udp_module::UdpModule>(),
        table::<plugin_web::Web>(),
    ]
};

#[cfg(not(feature = "built-in"))]
pub static PLUGINS: &[&Table] = &[];
