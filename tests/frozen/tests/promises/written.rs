//! Tables and scripts that were written against a release.

use std::fs::read_to_string;

#[test]
fn its_tables_pass_and_every_name_is_still_there() {
    for release in frozen::releases() {
        let (released, today) =
            (read_to_string(release.join("names.txt")).unwrap(), frozen::names(&release));
        assert!(released.lines().count() > 500);
        let gone: Vec<_> = released.lines().filter(|name| !today.contains(*name)).collect();
        assert!(gone.is_empty(), "{gone:#?}");
    }
}
