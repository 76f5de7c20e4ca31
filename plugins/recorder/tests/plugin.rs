//! The recorder on the test host.

use std::fs::{self, File};
use std::path::Path;

use plugin_recorder::Recorder;
use robot_broker_plugin::messages::prost::Message;
use robot_broker_plugin::messages::std_msgs::String as Text;
use robot_broker_recording::Reader;
use robot_broker_testing::TestHost;

fn start(folder: &Path, settings: &str) -> TestHost {
    TestHost::start::<Recorder>(&format!("(path: {:?}, {settings})", folder.join("run.v2.mcap")))
        .unwrap()
}

fn texts(path: &Path) -> Vec<String> {
    let mut reader = Reader::new(File::open(path).unwrap());
    let entries = std::iter::from_fn(|| reader.read().unwrap());
    let texts = entries.map(|entry| Text::decode(&*entry.payload).unwrap().data).collect();
    assert!(!reader.was_cut_short());
    texts
}

#[test]
fn a_swap_goes_on_in_the_next_file_and_an_existing_one_is_left_alone() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("run.v2.mcap"), "precious").unwrap();
    let mut host = start(folder.path(), "");
    host.send("in", &Text { data: "before".into() });
    host.swap().unwrap();
    host.send("in", &Text { data: "after".into() });
    host.stop();
    assert_eq!(fs::read(folder.path().join("run.v2.mcap")).unwrap(), b"precious");
    assert_eq!(texts(&folder.path().join("run.v2.0001.mcap")), ["before"]);
    assert_eq!(texts(&folder.path().join("run.v2.0002.mcap")), ["after"]);
}

#[test]
fn files_rotate_and_only_the_oldest_of_the_series_are_deleted() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("other.0001.mcap"), "not ours").unwrap();
    let mut host = start(folder.path(), "max_file_mb: 1, max_total_mb: 4");
    let mut seed = 1_u64;
    let mut noise = || {
        seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        char::from(b'!' + (seed >> 58) as u8)
    };
    for n in 0..100 {
        let data = format!("{n:03}{}", (0..100_000).map(|_| noise()).collect::<String>());
        host.run_until(|host| !host.is_paused("in"));
        host.send("in", &Text { data });
    }
    host.stop();
    let mut files: Vec<_> =
        fs::read_dir(&folder).unwrap().map(|file| file.unwrap().path()).collect();
    files.sort();
    assert!(files.remove(0).ends_with("other.0001.mcap") && files.len() > 1);
    assert!(files.iter().map(|file| file.metadata().unwrap().len()).sum::<u64>() < 5 << 20);
    let kept: Vec<usize> =
        files.iter().flat_map(|file| texts(file)).map(|text| text[..3].parse().unwrap()).collect();
    assert!(kept.len() > 10 && kept.iter().copied().eq(100 - kept.len()..100), "{kept:?}");
}

#[test]
fn a_path_that_cannot_be_written_refuses_the_start() {
    let refusal =
        TestHost::start::<Recorder>(r#"(path: "/dev/null/run.mcap")"#).err().unwrap().to_string();
    assert!(refusal.contains("cannot record to /dev/null/run.mcap"), "{refusal}");
}
