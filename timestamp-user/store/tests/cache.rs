//! The client's cache and its file.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use quicstamp_proto::Rate;
use quicstamp_proto::path_data::{Bdp, CongestionData, PathData, Sealed, Statistic};
use quicstamp_store::Cache;

fn bdp(lifetime: Duration) -> PathData {
    let rtt = Duration::from_millis(30);
    PathData::Bdp(Bdp::new(lifetime, Rate::from_bps(8000), rtt, [192, 0, 2, 1].into()))
}

const HOUR: Duration = Duration::from_secs(3600);

#[test]
fn the_newest_frame_of_each_type_survives_a_restart() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("paths");
    let sealed = Sealed::new(&[Statistic::Unknown { code: 9, value: vec![1] }], |_| vec![7]);
    let cache = Cache::open(&path);
    for data in [
        bdp(HOUR * 2),
        PathData::Congestion(CongestionData::new(Some(sealed.clone()), vec![])),
        bdp(HOUR),
    ] {
        cache.insert("example.org", &data);
    }
    cache.insert("brief.example", &bdp(Duration::from_millis(1)));
    std::thread::sleep(Duration::from_millis(3));
    assert_eq!(cache.get("brief.example"), []);
    drop(cache);
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
    assert!(!fs::read_to_string(&path).unwrap().contains("brief"));

    let cache = Cache::open(&path);
    assert_eq!(cache.get("example.org"), [PathData::Recall(sealed), bdp(HOUR)]);
    cache.clear().unwrap();
    assert_eq!(fs::read_to_string(&path).unwrap(), r#"{"version":1,"servers":{}}"#);
}

#[test]
fn caches_that_share_a_file_keep_each_others_changes() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("paths");
    ["forgotten", "renewed"].iter().for_each(|name| Cache::open(&path).insert(name, &bdp(HOUR)));
    let (idle, caches) = (Cache::open(&path), [(); 8].map(|()| Cache::open(&path)));
    caches[0].forget("forgotten");
    caches[1].insert("renewed", &bdp(HOUR * 2));
    std::thread::scope(|scope| {
        for (number, cache) in caches.into_iter().enumerate() {
            scope.spawn(move || cache.insert(&number.to_string(), &bdp(HOUR)));
        }
    });
    drop(idle);
    let cache = Cache::open(&path);
    assert!((0..8).all(|number| cache.get(&number.to_string()) == [bdp(HOUR)]));
    assert_eq!((cache.get("forgotten"), cache.get("renewed")), (vec![], vec![bdp(HOUR * 2)]));
}

#[test]
fn version_1_is_read() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let entry = r#"{"expires":99999999999999,"frame":"8000ebd98036ee8043e81e04c0000201"}"#;
    fs::write(&file, format!(r#"{{"version":1,"servers":{{"example.org":[{entry}]}}}}"#)).unwrap();
    assert_eq!(Cache::open(file.path()).get("example.org"), [bdp(HOUR)]);
}

#[test]
fn it_is_bounded() {
    let cache = Cache::default();
    let names = || (0..3000).map(|number| (number, format!("{number}.example")));
    names()
        .for_each(|(number, name)| cache.insert(&name, &bdp(HOUR + Duration::from_secs(number))));
    let kept = names().filter(|(_, name)| !cache.get(name).is_empty()).map(|(number, _)| number);
    assert!(kept.eq(3000 - 1024..3000));
}

#[test]
fn a_damaged_file_is_set_aside_and_a_newer_one_left_alone() {
    let bad_frame = r#"{"version":1,"servers":{"a":[{"expires":1,"frame":"8000ebd9"}]}}"#;
    for (content, problem, kept_as) in [
        ("", "damaged", "paths.damaged"),
        (r#"{"version":1,"serv"#, "damaged", "paths.damaged"),
        (bad_frame, "damaged", "paths.damaged"),
        (r#"{"version":2,"other":[]}"#, "newer", "paths"),
    ] {
        let directory = tempfile::tempdir().unwrap();
        fs::write(directory.path().join("paths"), content).unwrap();
        let cache = Cache::open(directory.path().join("paths"));
        assert!(cache.problem().unwrap().to_string().contains(problem));
        cache.insert("example.org", &bdp(HOUR));
        assert_eq!(cache.get("example.org"), [bdp(HOUR)]);
        drop(cache);
        assert_eq!(fs::read_to_string(directory.path().join(kept_as)).unwrap(), content);
    }
}
