//! The terminal while `top` fills it.

use std::io::{self, Write};

use crossterm::event::{self, Event, KeyCode, KeyEvent, KeyModifiers};
use crossterm::style::{Print, Stylize};
use crossterm::terminal::{self, Clear, ClearType};
use crossterm::{cursor, execute, queue};
use tokio::sync::mpsc;

use super::screen::{Line, Look};
use crate::health::State;

const MAX_UNREAD_KEYS: usize = 16;

/// What the user has done.
pub enum Key {
    Letter(char),
    Resize,
    Quit,
}

/// It is put back as it was when this is dropped.
pub struct Terminal(mpsc::Receiver<Key>);

fn read_key() -> Key {
    match event::read() {
        Ok(Event::Key(KeyEvent { code, modifiers, .. })) => match code {
            KeyCode::Char('c' | 'd') if modifiers == KeyModifiers::CONTROL => Key::Quit,
            KeyCode::Char('q' | 'Q') | KeyCode::Esc => Key::Quit,
            other => Key::Letter(other.as_char().unwrap_or(' ').to_ascii_lowercase()),
        },
        Ok(_) => Key::Resize,
        Err(_) => Key::Quit,
    }
}

impl Terminal {
    pub fn take_over() -> io::Result<Self> {
        let (keys, receiver) = mpsc::channel(MAX_UNREAD_KEYS);
        terminal::enable_raw_mode()?;
        let taken = Self(receiver);
        execute!(
            io::stdout(),
            terminal::EnterAlternateScreen,
            terminal::DisableLineWrap,
            cursor::Hide
        )?;
        std::thread::Builder::new()
            .spawn(move || while keys.blocking_send(read_key()).is_ok() {})?;
        Ok(taken)
    }

    /// Its columns and lines. A serial line reports none.
    pub fn size(&self) -> (usize, usize) {
        let size = terminal::size().ok().filter(|(columns, lines)| *columns > 0 && *lines > 0);
        size.map_or((80, 24), |(columns, lines)| (columns.into(), lines.into()))
    }

    pub async fn next_key(&mut self) -> Key {
        self.0.recv().await.unwrap_or(Key::Quit)
    }

    pub fn draw(&mut self, lines: &[Line], footer: &str) -> io::Result<()> {
        let (mut screen, last) = (Vec::new(), self.size().1 - 1);
        for (row, Line { text, look }) in (0..).zip(lines.iter().take(last)) {
            let styled = match look {
                Look::Titles => text.as_str().reverse(),
                Look::Of(State::Failing) => text.as_str().red(),
                Look::Of(State::Degraded) => text.as_str().dark_yellow(),
                Look::Of(State::Ok) => text.as_str().stylize(),
            };
            queue!(screen, cursor::MoveTo(0, row), Clear(ClearType::CurrentLine), Print(styled))?;
        }
        let [below, bottom] =
            [lines.len().min(last), last].map(|row| cursor::MoveTo(0, row.try_into().unwrap_or(0)));
        queue!(screen, below, Clear(ClearType::FromCursorDown), bottom, Print(footer.dim()))?;
        let mut stdout = io::stdout().lock();
        stdout.write_all(&screen).and_then(|()| stdout.flush())
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = execute!(
            io::stdout(),
            cursor::Show,
            terminal::EnableLineWrap,
            terminal::LeaveAlternateScreen
        );
        let _ = terminal::disable_raw_mode();
    }
}
