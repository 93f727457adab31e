//! Whether the machine has a core to spare, so that polling for a request takes time from nobody.

use std::cell::Cell;
use std::fs::File;
use std::num::NonZero;
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

const LOOK_EVERY: Duration = Duration::from_millis(1);
/// A busy machine is asked less and less often, down to this.
const LONGEST_PAUSE: Duration = Duration::from_millis(64);

static LOAD: LazyLock<Option<File>> = LazyLock::new(|| File::open("/proc/loadavg").ok());
static CORES: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, NonZero::get));

#[derive(Clone, Copy)]
struct Look {
    is_free: bool,
    time: Instant,
    lasts: Duration,
}

thread_local! {
    static LAST: Cell<Option<Look>> = const { Cell::new(None) };
}

/// Call it at the start, while descriptors cannot have run out.
pub fn prepare() {
    LazyLock::force(&LOAD);
    LazyLock::force(&CORES);
}

/// The threads of the whole machine that run or wait to, this one included.
fn runnable() -> Option<usize> {
    let mut text = [0; 128];
    let len = LOAD.as_ref()?.read_at(&mut text, 0).ok()?;
    str::from_utf8(&text[..len]).ok()?.split(' ').nth(3)?.split('/').next()?.parse().ok()
}

/// With one core, whoever is to send the next request may need it.
pub fn has_one_to_spare(now: Instant) -> bool {
    let last = LAST.get();
    if let Some(look) = last.filter(|look| now < look.time + look.lasts) {
        return look.is_free;
    }
    let is_free = *CORES > 1 && runnable().is_some_and(|count| count <= *CORES);
    let was_busy = last.filter(|look| !look.is_free && !is_free);
    let lasts = was_busy.map_or(LOOK_EVERY, |look| LONGEST_PAUSE.min(look.lasts * 2));
    LAST.set(Some(Look { is_free, time: now, lasts }));
    is_free
}
