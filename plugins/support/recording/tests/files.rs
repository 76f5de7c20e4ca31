//! Whole, cut and unwritable files.

use std::fs::File;
use std::sync::Arc;

use robot_broker_recording::{Channel, Error, Reader, Writer};

fn read(bytes: &[u8]) -> Result<(Vec<u64>, bool), Error> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    let (mut reader, mut times) = (Reader::new(file.reopen().unwrap()), Vec::new());
    while let Some(entry) = reader.read()? {
        assert_eq!(
            (entry.channel.port.as_str(), entry.payload),
            ("a.out", entry.unix_ns.to_le_bytes().into())
        );
        times.push(entry.unix_ns);
    }
    Ok((times, reader.was_cut_short()))
}

/// Three chunks of ten messages, and where each ends.
fn recording() -> (Vec<u8>, Vec<u64>) {
    let file = tempfile::NamedTempFile::new().unwrap();
    let channel =
        Arc::new(Channel { port: "a.out".into(), message: "m.M".into(), descriptor: vec![1] });
    let (mut writer, mut ends) = (Writer::new(file.reopen().unwrap()).unwrap(), Vec::new());
    for time in 0..30_u64 {
        writer.write(&channel, time, time, &time.to_le_bytes()).unwrap();
        if time % 10 == 9 {
            writer.flush().unwrap();
            ends.push(file.as_file().metadata().unwrap().len());
        }
    }
    writer.finish().unwrap();
    (std::fs::read(file).unwrap(), ends)
}

#[test]
fn a_file_cut_anywhere_reads_up_to_its_last_whole_chunk() {
    let (bytes, ends) = recording();
    assert_eq!(read(&bytes).unwrap(), ((0..30).collect(), false));
    for cut in 100..bytes.len() {
        let (times, cut_short) =
            read(&bytes[..cut]).unwrap_or_else(|error| panic!("at {cut}: {error}"));
        let flushed = 10 * ends.iter().filter(|end| **end <= cut as u64).count();
        assert!(
            cut_short && times.len() >= flushed && times.len() % 10 == 0,
            "at {cut}: {times:?}"
        );
    }
}

#[test]
fn a_foreign_or_newer_file_is_refused() {
    assert!(read(b"").is_err() && read(b"Robot(plugins: {})").is_err());
    let (mut bytes, _) = recording();
    let at = bytes.windows(11).position(|field| field == b"format\x01\0\0\x001").unwrap();
    bytes[at + 10] = b'2';
    assert!(read(&bytes).unwrap_err().to_string().contains("it has format 2"));
}

#[test]
fn a_full_disk_is_an_error_and_no_panic() {
    let full = File::options().write(true).open("/dev/full").unwrap();
    assert!(Writer::new(full).err().unwrap().to_string().contains("No space left"));
}

#[test]
fn times_that_go_backwards_keep_their_order_and_their_publish_time() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let channel =
        Arc::new(Channel { port: "a.out".into(), message: "m.M".into(), descriptor: vec![1] });
    let mut writer = Writer::new(file.reopen().unwrap()).unwrap();
    [20, 10, 30].into_iter().for_each(|time| writer.write(&channel, time, 1, &[]).unwrap());
    writer.finish().unwrap();
    let bytes = std::fs::read(file).unwrap();
    let messages = mcap::MessageStream::new(&bytes).unwrap().map(Result::unwrap);
    let times = Vec::from_iter(messages.map(|message| (message.log_time, message.publish_time)));
    assert_eq!(times, [(20, 20), (20, 10), (30, 30)]);
}
