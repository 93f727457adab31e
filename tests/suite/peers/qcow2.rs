//! Our qcow2 images under `qemu-img`, and its images under us.

use std::fs;
use std::time::Duration;

use super::*;

const SIZE: usize = 16 << 20;

/// Runs a shell script in the switch's `disks/`.
#[track_caller]
fn in_disks(switch: &Switch, script: &str) -> Ran {
    Ran::of(Command::new("sh").args(["-ec", script]).current_dir(switch.path("data/disks")))
}

fn with_base() -> (Switch, Vec<u8>) {
    // Compressible, and different in every block.
    let blocks = random_bytes(SIZE / 512).into_iter().map(|byte| [byte; 512]);
    let (switch, base) = (Switch::start(""), blocks.collect::<Vec<_>>().concat());
    fs::write(switch.path("data/disks/base.img"), &base).unwrap();
    (switch, base)
}

#[track_caller]
fn content_by_qemu(switch: &Switch, image: &str) -> Vec<u8> {
    in_disks(switch, &format!("qemu-img convert -f qcow2 -O raw {image} ../../flat.img")).ok();
    fs::read(switch.path("flat.img")).unwrap()
}

/// A write or, one time in five, an UNMAP. Returns its blocks and what they now hold.
fn change_somewhere(host: &mut Host, may_unmap: bool) -> (usize, Vec<u8>) {
    let blocks = [1, 8, 129, 700][rand::random_range(0..4)];
    let lba = rand::random_range(0..=SIZE / 512 - blocks);
    let unmaps = may_unmap && rand::random_ratio(1, 5);
    let data = vec![if unmaps { 0 } else { rand::random_range(1..=255) }; blocks * 512];
    match unmaps {
        true => host.submit(&cdb16("9308", lba as u64, blocks), &[0; 512], 0),
        false => host.submit(&cdb16("8a00", lba as u64, blocks), &data, 0),
    };
    (lba * 512, data)
}

#[test]
#[ignore = "needs peers: tests/run"]
fn libiscsis_suite_passes_on_an_overlay() {
    let (switch, _) = with_base();
    switch.cli(&format!("target add {DISK} --base base.img --size 1GiB")).ok();
    assert_libiscsi_passes(&switch);
    switch.cli(&format!("target remove {DISK}")).ok();
    in_disks(&switch, "qemu-img check ./*.qcow2").ok();
}

#[test]
#[ignore = "needs peers: tests/run"]
fn every_kind_of_image_that_qemu_makes_is_read_and_written_as_qemu_would() {
    for make in [
        "qemu-img convert -O qcow2 -c base.img a.qcow2",
        "qemu-img convert -O qcow2 -o compat=0.10 base.img a.qcow2",
        "qemu-img convert -O qcow2 -o preallocation=metadata,refcount_bits=1 base.img a.qcow2",
        "qemu-img convert -O qcow2 -o data_file=a.data base.img a.qcow2",
        "qemu-img create -f qcow2 -o cluster_size=512,refcount_bits=64 -F raw -b base.img a.qcow2",
        "qemu-img create -f qcow2 -o cluster_size=2M,lazy_refcounts=on -F raw -b base.img a.qcow2",
        "qemu-img create -f qcow2 -o compat=0.10 -F raw -b base.img a.qcow2",
        "qemu-img convert -O qcow2 -c base.img b.qcow2; qemu-img snapshot -c old b.qcow2
         qemu-img create -f qcow2 -F qcow2 -b b.qcow2 a.qcow2",
    ] {
        let (switch, mut model) = with_base();
        in_disks(&switch, make).ok();
        switch.cli(&format!("target add {DISK} --path a.qcow2 --format qcow2")).ok();
        let mut host = Host::of(&switch);
        for _ in 0..40 {
            let (offset, data) = change_somewhere(&mut host, !make.contains("0.10"));
            assert_eq!(host.finish().outcome, GOOD, "{make}");
            model[offset..][..data.len()].copy_from_slice(&data);
        }
        switch.cli(&format!("target lun grow {DISK} 0 --size 40MiB")).ok();
        host.attentions();
        assert_eq!(host.write(81_919, &[1; 512]), GOOD);
        assert!(host.read(0, SIZE / 512).good() == model, "{make}");
        in_disks(&switch, "qemu-img check a.qcow2").fails(1, "lock");
        switch.cli(&format!("target remove {DISK}")).ok();
        in_disks(&switch, "qemu-img check a.qcow2").ok();
        model.resize((40 << 20) - 512, 0);
        assert!(content_by_qemu(&switch, "a.qcow2") == [model, vec![1; 512]].concat(), "{make}");
    }
}

#[test]
#[ignore = "needs peers: tests/run"]
fn a_write_to_a_last_cluster_that_is_compressed_and_short_lasts() {
    let (switch, mut model) = with_base();
    model.truncate(SIZE - 4096);
    let make = format!(
        "truncate -s {} base.img; qemu-img convert -O qcow2 -c base.img a.qcow2",
        model.len()
    );
    in_disks(&switch, &make).ok();
    switch.cli(&format!("target add {DISK} --path a.qcow2 --format qcow2")).ok();
    let (mut host, last) = (Host::of(&switch), model.len() - 512);
    model[last..].fill(0xab);
    assert_eq!([host.write(last as u64 / 512, &model[last..]), host.put("35", &[])], [GOOD; 2]);
    switch.cli(&format!("target remove {DISK}")).ok();
    assert!(content_by_qemu(&switch, "a.qcow2") == model);
}

#[test]
#[ignore = "needs peers: tests/run"]
fn images_that_cannot_be_served_safely_are_refused_with_the_reason() {
    let create = "qemu-img create -f qcow2";
    for (make, reason) in [
        (format!("{create} -u -F raw -b ../switch.db a.qcow2 1M"), "leads outside"),
        (format!("{create} -o data_file=../../outside a.qcow2 1M"), "leads outside"),
        (format!("{create} -u -F vmdk -b base.img a.qcow2 1M"), "only raw and qcow2"),
        (
            format!(
                "{create} -u -F qcow2 -b b a.qcow2 1M; {create} -u -F qcow2 -b c b 1M; {create} -u -F qcow2 -b b c 1M"
            ),
            "at most 16",
        ),
        (format!("{create} -o extended_l2=on a.qcow2 1M"), "extended L2"),
        (format!("{create} -o compression_type=zstd a.qcow2 1M"), "zstd"),
        (format!("{create} a.qcow2 1M; qemu-img snapshot -c old a.qcow2"), "internal snapshots"),
        (
            format!(
                "{create} --object secret,id=s,data=x -o encrypt.format=aes,encrypt.key-secret=s a.qcow2 1M"
            ),
            "encrypted",
        ),
        (
            "qemu-img convert -O qcow2 base.img a.qcow2; truncate -s 8M a.qcow2".to_owned(),
            "may have been cut",
        ),
        (
            "qemu-img convert -O qcow2 -o data_file=data base.img a.qcow2; truncate -s 8M data"
                .to_owned(),
            "may have been cut",
        ),
        ("cp base.img a.qcow2".to_owned(), "not a qcow2 image"),
    ] {
        let (switch, _) = with_base();
        in_disks(&switch, &make).ok();
        let before = fs::read(switch.path("data/disks/a.qcow2")).unwrap();
        switch.cli(&format!("target add {DISK} --path a.qcow2 --format qcow2")).fails(2, reason);
        assert!(fs::read(switch.path("data/disks/a.qcow2")).unwrap() == before);
    }
}

#[test]
#[ignore = "needs peers: tests/run"]
fn kill_9_under_writes_loses_nothing_that_was_flushed() {
    let (mut switch, base) = with_base();
    for round in 0..20 {
        // A new overlay now and then, so that clusters and tables are still being allocated.
        let image = format!("{}.qcow2", round / 2);
        if round % 2 == 0 {
            let cluster = [512, 4096, 65536][round % 3];
            in_disks(
                &switch,
                &format!(
                    "qemu-img create -f qcow2 -o cluster_size={cluster} -F raw -b base.img {image}"
                ),
            )
            .ok();
            switch.apply(&disk_table("", &format!("path = '{image}'\nbase = 'base.img'"))).ok();
        }
        let mut host = Host::of(&switch);
        let mut flushed = host.read(0, SIZE / 512).good();
        let mut unflushed: Vec<(usize, Vec<u8>)> = Vec::new();
        for _ in 0..rand::random_range(5..60) {
            unflushed.push(change_somewhere(&mut host, true));
            assert_eq!(host.finish().outcome, GOOD);
            if rand::random_ratio(1, 4) {
                assert_eq!(host.put("35", &[]), GOOD);
                for (offset, data) in unflushed.drain(..) {
                    flushed[offset..][..data.len()].copy_from_slice(&data);
                }
            }
        }
        // The kill comes somewhere in a write, or in the flush behind it.
        let lba = rand::random_range(0..SIZE / 512 - 128);
        host.submit(&cdb16("8a08", lba as u64, 128), &[1; 65536], 0);
        unflushed.push((lba * 512, vec![1; 65536]));
        std::thread::sleep(Duration::from_micros(rand::random_range(0..6000)));
        switch.process.kill();

        // 3 stands for leaked clusters, which do no harm.
        let checked = in_disks(&switch, &format!("qemu-img check {image}"));
        assert!(matches!(checked.code, 0 | 3), "{checked:?}");
        let by_qemu = content_by_qemu(&switch, &image);
        for (offset, found) in (0..).step_by(512).zip(by_qemu.chunks(512)) {
            let is_newer = |(start, data): &(usize, Vec<u8>)| {
                (*start..start + data.len()).contains(&offset) && found == &data[..512]
            };
            assert!(
                found == &flushed[offset..][..512] || unflushed.iter().any(is_newer),
                "byte {offset}"
            );
        }
        switch = switch.restart("");
        assert!(Host::of(&switch).read(0, SIZE / 512).good() == by_qemu);
    }
    assert!(fs::read(switch.path("data/disks/base.img")).unwrap() == base);
}
