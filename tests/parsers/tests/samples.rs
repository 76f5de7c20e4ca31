//! Each parser on its samples, and on seeded changes of them.

use std::path::Path;

use proptest::prelude::*;
use proptest::sample::{Index, select};

fn samples(name: &str) -> Vec<Vec<u8>> {
    let folder = Path::new("samples").join(name).read_dir().unwrap();
    let mut samples: Vec<_> =
        folder.map(|file| std::fs::read(file.unwrap().path()).unwrap()).collect();
    samples.sort();
    samples
}

fn try_on(name: &str, parser: fn(&[u8])) {
    let samples = samples(name);
    samples.iter().for_each(|sample| parser(sample));
    let edit = (any::<Index>(), 0..3_usize, prop::collection::vec(any::<u8>(), 0..3));
    let config = ProptestConfig { cases: 128, failure_persistence: None, ..Default::default() };
    proptest!(config, |(mut bytes in select(samples), edits in prop::collection::vec(edit, 1..4))| {
        for (place, removed, added) in edits {
            let at = place.index(bytes.len() + 1);
            bytes.splice(at..bytes.len().min(at + removed), added);
        }
        parser(&bytes);
    });
}

macro_rules! tests {
    ($($name:ident)*) => {$(
        #[test]
        fn $name() {
            try_on(stringify!($name), parsers::$name);
        }
    )*};
}

tests!(android basic_modules can control dbc device_bytes device_layout elf modrob nmea process ros1_link ros_bytes ros_msg slcan state table udp);
