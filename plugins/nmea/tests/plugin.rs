//! Sentences as receivers write them.

use std::time::Duration;

use plugin_nmea::{Frame, Nmea};
use robot_broker_plugin::Health;
use robot_broker_plugin::messages::{geometry_msgs::TwistStamped, sensor_msgs::NavSatFix};
use robot_broker_testing::TestHost;

const GGA: &[u8] = b"$GPGGA,123519,4807.038,N,01131.000,E,1,08,0.9,545.4,M,46.9,M,,*47";

fn line(host: &mut TestHost, data: &[u8]) {
    host.send("rx", &Frame { data: data.into() });
}

fn sentence(host: &mut TestHost, body: &str) {
    let sum = body.bytes().fold(0, |sum, byte| sum ^ byte);
    line(host, format!("${body}*{sum:02X}\r").as_bytes());
}

#[test]
fn a_fix_is_in_degrees_and_above_the_ellipsoid() {
    let mut host = TestHost::start::<Nmea>("(error_m: 2.0)").unwrap();
    line(&mut host, &[b"\xb5\x62$\xff", GGA].concat());
    let fix: NavSatFix = host.take("fix").remove(0);
    let got = [fix.latitude, fix.longitude, fix.altitude, fix.position_covariance[0]];
    for (got, expected) in got.into_iter().zip([48.1173, 11.51667, 592.3, 3.24]) {
        assert!((got - expected).abs() < 1e-4, "{got} is not {expected}");
    }
    assert_eq!((fix.status.unwrap().status, &*fix.header.unwrap().frame_id), (0, "gps"));
}

#[test]
fn a_velocity_is_east_and_north_and_needs_a_valid_fix() {
    let mut host = TestHost::start::<Nmea>("()").unwrap();
    sentence(&mut host, "GNRMC,123519,V,4807.038,N,01131.000,E,36.0,270.0,230394,,,N");
    sentence(&mut host, "GNRMC,123519,A,4807.038,N,01131.000,E,36.0,270.0,230394,,,A");
    let [velocity] = host.take::<TwistStamped>("velocity").try_into().unwrap();
    let linear = velocity.twist.unwrap().linear.unwrap();
    assert!((linear.x + 18.52).hypot(linear.y) < 1e-9, "{linear:?}");
}

#[test]
fn it_is_healthy_only_with_a_recent_fix() {
    let mut host = TestHost::start::<Nmea>("()").unwrap();
    sentence(&mut host, "GPGGA,,,,,,0,00,99.99,,,,,,");
    assert!(host.take::<NavSatFix>("fix")[0].latitude.is_nan());
    assert_eq!(host.health(), Health::Unhealthy("the receiver has no fix"));
    line(&mut host, GGA);
    host.swap().unwrap();
    assert_eq!(host.health(), Health::Ok);
    host.advance(Duration::from_secs(3));
    assert_eq!(host.health(), Health::Unhealthy("no GGA sentence is arriving"));
}

#[test]
fn bad_lines_are_counted() {
    let mut host = TestHost::start::<Nmea>("()").unwrap();
    line(&mut host, &[&GGA[..GGA.len() - 1], b"8"].concat());
    for bad in [&GGA[..GGA.len() - 3], b"booting", b"$GPGGA,\xff"] {
        line(&mut host, bad);
    }
    sentence(&mut host, "GPGGA,123519,9907.038,N,01131.000,E,1,08,0.9,545.4,M,46.9,M,,");
    sentence(&mut host, "GPGSV,1,1,00");
    let counts = ["bad_checksum", "unreadable", "ignored"].map(|name| host.counter(name));
    assert_eq!((counts, host.published("fix")), ([1, 4, 1], 0));
}
