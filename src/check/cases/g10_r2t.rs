use super::*;

cases! {
    "10.1" Writes fields, "11.8" "Every field of an R2T is right";
}

fn fields(lab: &Lab) -> Step {
    let mut station = lab.ready(&format!("{SOLICITED} {}", lab.bursts(1)))?;
    let (write, stat_sn) = (station.write(4).with_itt(Tag(1_234_567_890)), station.exp_stat_sn);
    let answer = station.run(write)?.good()?;
    g04_r2t_sn::check_r2t_sns(&answer)?;
    let (burst, mut next) = (station.agreed[Key::MaxBurstLength], 0);
    for r2t in &answer.r2ts {
        ensure(r2t.ttt() != Tag::RESERVED, "a transfer tag", "0xffffffff")?;
        equal("StatSN", r2t.stat_sn().0, stat_sn.0)?;
        equal("buffer offset", r2t.buffer_offset(), next)?;
        ensure(
            (1..=burst).contains(&r2t.desired_length()),
            format_args!("a length of 1 to {burst}"),
            r2t.desired_length(),
        )?;
        next += r2t.desired_length();
    }
    equal("a total length of", next, 4 * lab.block)
}
