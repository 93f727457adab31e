use proptest::prelude::*;

use super::held::Sectors;
use super::*;

const SIZE: u64 = 3 << 20;

fn image_of(bytes: &[u8]) -> Arc<Image> {
    let image = Arc::new(Image::in_memory().unwrap());
    image.write(0, &[bytes.to_vec().into()]).unwrap();
    image
}

fn content(medium: &dyn Medium, len: u64) -> Vec<u8> {
    let mut bytes = vec![0; to_usize(len)];
    medium.read(0, &mut bytes).unwrap();
    bytes
}

fn file(image: &Image) -> Vec<u8> {
    content(image, image.size().unwrap())
}

/// Shorter than the overlay, and it ends inside a cluster.
fn base_content() -> Vec<u8> {
    (10..=255).cycle().take(4099).map(|byte| [byte; 512]).collect::<Vec<_>>().concat()
}

fn open(image: &Arc<Image>) -> io::Result<Qcow2> {
    let bytes = base_content();
    let base = Base { size: bytes.len() as u64, medium: image_of(&bytes) };
    Qcow2::open(image.clone(), &Header::read(image)?, None, Some(base), true)
}

/// With the smallest clusters and the widest counts, 2 MiB of data outgrow the refcount table.
fn empty(cluster: usize) -> Arc<Image> {
    let image = image_of(&[]);
    let held = Held::new(image.clone());
    let builder = imago::qcow2::Qcow2::<HeldStorage>::create_builder(HeldStorage::new(&held));
    builder.size(SIZE).cluster_size(cluster).refcount_width(64).create().unwrap();
    commit::write(&image, &held.snapshot()).unwrap();
    image
}

/// Its first sector, how many, and the byte to fill them with. Zero deallocates.
type Change = (u64, u64, u8);

fn apply(disk: &Qcow2, model: &mut [u8], (first, count, byte): Change) {
    let range = first * 512..((first + count) * 512).min(SIZE);
    let modelled = &mut model[to_usize(range.start)..to_usize(range.end)];
    modelled.fill(byte);
    match byte {
        0 => disk.deallocate(range).unwrap(),
        _ => disk.write(range.start, &[modelled.to_vec().into()]).unwrap(),
    }
}

fn changes() -> impl Strategy<Value = Vec<Change>> {
    let count = prop_oneof![1..8u64, 100..400u64, 2000..5000u64];
    prop::collection::vec((0..SIZE / 512, count, 0..4u8), 1..6)
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 12, max_shrink_iters: 0, ..ProptestConfig::default() })]

    /// In each step of a commit, the power fails with only some of its sectors written.
    #[test]
    fn a_power_cut_in_a_commit_leaves_a_valid_image_with_all_that_was_flushed(
        cluster in prop_oneof![Just(512usize), Just(65536)],
        flushed in changes(),
        unflushed in changes(),
        landed: u64,
    ) {
        let image = empty(cluster);
        let (disk, mut model) = (open(&image).unwrap(), base_content());
        model.resize(to_usize(SIZE), 0);
        flushed.into_iter().for_each(|change| apply(&disk, &mut model, change));
        disk.sync().unwrap();
        let mut states = vec![model.clone()];
        for change in unflushed {
            apply(&disk, &mut model, change);
            states.push(model.clone());
        }
        prop_assert!(content(&disk, SIZE) == model);
        disk.tables.write().flush().unwrap();
        for step in commit::steps(&image, &disk.held.snapshot()).unwrap() {
            let is_landed = |(offset, _): &(u64, _)| landed >> (offset / 512 % 64) & 1 != 0;
            let crashed = image_of(&file(&image));
            commit::write(&crashed, &step.clone().into_iter().filter(is_landed).collect::<Sectors>()).unwrap();
            let found = content(&open(&crashed).unwrap(), SIZE);
            for (index, sector) in found.chunks(512).enumerate() {
                prop_assert!(states.iter().any(|state| state[index * 512..][..512] == *sector));
            }
            commit::write(&image, &step).unwrap();
        }
        prop_assert!(content(&open(&image_of(&file(&image))).unwrap(), SIZE) == model);
    }
}

#[test]
fn a_damaged_image_is_refused_or_can_be_written_without_harm() {
    let image = empty(4096);
    let disk = open(&image).unwrap();
    disk.write(8192, &[vec![7; 16384].into()]).unwrap();
    disk.sync().unwrap();
    let sound = file(&image);
    // The header, and the first entries of every table.
    let places = (0..112).chain((4096..sound.len()).filter(|offset| offset % 4096 < 48));
    let mut refused = 0;
    for (place, bits) in places.zip([0x10, 0x80, 0x01, 0x20, 0xff].into_iter().cycle()) {
        let mut bytes = sound.clone();
        bytes[place] ^= bits;
        let image = image_of(&bytes);
        let reopen = || Qcow2::open(image.clone(), &Header::read(&image)?, None, None, true);
        let Ok(disk) = reopen() else {
            refused += 1;
            continue;
        };
        let len = disk.size().min(65536);
        if disk.write(0, &[vec![9; to_usize(len)].into()]).and_then(|()| disk.sync()).is_ok() {
            assert!(content(&reopen().unwrap(), len).iter().all(|byte| *byte == 9), "byte {place}");
        }
    }
    assert!(refused > 50, "{refused}");
}

#[test]
fn writes_to_one_new_cluster_from_many_threads_all_land() {
    let disk = open(&empty(65536)).unwrap();
    std::thread::scope(|scope| {
        for byte in 1..=8u8 {
            let disk = &disk;
            scope.spawn(move || {
                for offset in (u64::from(byte - 1) * 8192..SIZE).step_by(65536) {
                    disk.write(offset, &[vec![byte; 8192].into()]).unwrap();
                }
            });
        }
    });
    let cluster: Vec<u8> = (1..=8).flat_map(|byte| [byte; 8192]).collect();
    assert!(content(&disk, SIZE).chunks(65536).all(|found| found == cluster));
}
