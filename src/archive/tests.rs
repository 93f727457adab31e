use std::time::UNIX_EPOCH;

use super::*;
use crate::load::PartKind;
use crate::monitor::counts::{Counts, Spread, Sum};

fn part(number: u64) -> Part {
    Part::new(PartKind::Target, &number.to_string())
}

/// Three seconds, that many minutes ago, in which each of these parts had that many reads.
fn step(minutes_ago: u64, parts: u64, reads: u64) -> Step {
    let mut counts = Counts::default();
    counts.add(Sum::Reads, reads);
    (1..40).for_each(|doubling| counts.count_latency(1 << doubling));
    Step {
        end: SystemTime::now() - Duration::from_secs(minutes_ago * 60),
        length: Duration::from_secs(3),
        parts: (0..parts).map(|number| (part(number), counts.pack())).collect(),
    }
}

async fn opened(directory: &tempfile::TempDir, limit: u64) -> Archive {
    let archive = Archive::new(directory.path().join("archive.db"), limit);
    archive.open().await.unwrap();
    archive
}

async fn reads(archive: &Archive) -> Vec<u64> {
    let periods = archive.periods(&part(0), UNIX_EPOCH).await.unwrap();
    periods.chunks(1).map(|minute| Period::sum(minute).0.get(Sum::Reads)).collect()
}

#[tokio::test]
async fn a_minute_adds_up_over_saves_and_runs() {
    let (directory, step) = (tempfile::tempdir().unwrap(), step(5, 2, 7));
    for _ in 0..2 {
        let archive = opened(&directory, 1 << 20).await;
        (0..2).for_each(|_| archive.add_step(&step));
        archive.save(&Changes::default()).await.unwrap();
    }
    let archive = opened(&directory, 1 << 20).await;
    assert_eq!(reads(&archive).await, [28]);
    assert_eq!(archive.periods(&part(9), UNIX_EPOCH).await.unwrap()[0].length.as_secs(), 12);
}

#[tokio::test]
async fn a_week_of_minutes_is_kept_and_no_more() {
    let directory = tempfile::tempdir().unwrap();
    let archive = opened(&directory, 1 << 30).await;
    let mut minutes = Minutes::default();
    for minutes_ago in (2..10_200).rev() {
        let mut one = Minutes::default();
        one.add_step(&step(minutes_ago, 1, minutes_ago));
        minutes.0.append(&mut one.0);
    }
    *archive.unsaved.lock() = minutes;
    archive.save(&Changes::default()).await.unwrap();
    let kept = reads(&archive).await;
    assert_eq!((kept.len(), kept.last()), (10_080, Some(&2)));
}

#[tokio::test]
async fn the_oldest_minutes_make_room_also_under_a_lowered_limit() {
    let directory = tempfile::tempdir().unwrap();
    let size = || std::fs::metadata(directory.path().join("archive.db")).unwrap().len();
    let mut kept = usize::MAX;
    for (limit, minutes) in [(2 << 20, 20..100), (1 << 20, 10..19)] {
        let archive = opened(&directory, limit).await;
        for minutes_ago in minutes.clone().rev() {
            archive.add_step(&step(minutes_ago, 500, minutes_ago));
            archive.save(&Changes::default()).await.unwrap();
            assert!(size() <= limit, "{} bytes", size());
        }
        let now = reads(&archive).await;
        assert!(size() > limit / 2 && now.len() < kept.min(80), "{now:?}");
        assert_eq!(now.last(), Some(&minutes.start));
        kept = now.len();
    }
}

#[tokio::test]
async fn load_that_could_not_be_saved_is_saved_later() {
    let directory = tempfile::tempdir().unwrap();
    let archive = opened(&directory, 1 << 20).await;
    archive.add_step(&step(5, 1, 7));
    std::fs::remove_file(directory.path().join("archive.db")).unwrap();
    assert!(matches!(archive.save(&Changes::default()).await, Err(ArchiveError::Gone)));
    archive.open().await.unwrap();
    archive.save(&Changes::default()).await.unwrap();
    assert_eq!(reads(&archive).await, [7]);
}

#[tokio::test]
async fn the_stored_load_of_format_2_keeps_its_meaning() {
    let directory = tempfile::tempdir().unwrap();
    let stored = include_bytes!("../../tests/fixtures/format-2/data/archive.db");
    std::fs::write(directory.path().join("archive.db"), stored).unwrap();
    let lun = Part::new(PartKind::Lun, "iqn.2026-12.test:disk/0");
    let periods = opened(&directory, 1 << 20).await.periods(&lun, UNIX_EPOCH).await.unwrap();
    let (counts, _) = Period::sum(&periods);
    let sums = [Sum::Reads, Sum::BytesRead, Sum::Failed, Sum::Misaligned, Sum::Depth];
    assert_eq!(sums.map(|sum| counts.get(sum)), [3, 4096, 1, 3, 2]);
    assert_eq!((&counts.spread(Spread::ReadSizes)[..3], counts.timed()), (&[1, 0, 2][..], 2));
}
