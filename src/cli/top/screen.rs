//! The whole terminal, given back as it was found.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crossterm::event::{self, Event, KeyCode, KeyModifiers};
use crossterm::terminal::{self, Clear, ClearType};
use crossterm::{cursor, execute, queue};

pub struct Screen {
    scrolled: usize,
    terminated: Arc<AtomicBool>,
}

impl Screen {
    pub fn open() -> io::Result<Self> {
        let screen = Self { scrolled: 0, terminated: Arc::default() };
        signal_hook::flag::register(signal_hook::consts::SIGTERM, screen.terminated.clone())?;
        terminal::enable_raw_mode()?;
        let mut out = io::stdout();
        execute!(out, terminal::EnterAlternateScreen, terminal::DisableLineWrap, cursor::Hide)?;
        Ok(screen)
    }

    /// Shows `lines` for a while, scrolling as asked. False once the user quits.
    pub fn show(&mut self, lines: &[String], time: Duration) -> io::Result<bool> {
        let until = Instant::now() + time;
        loop {
            self.draw(lines)?;
            if !event::poll(until.saturating_duration_since(Instant::now()))? {
                return Ok(!self.terminated.load(Ordering::Relaxed));
            }
            let Event::Key(key) = event::read()? else { continue };
            match key.code {
                KeyCode::Char('q') | KeyCode::Esc => return Ok(false),
                KeyCode::Char('c') if key.modifiers == KeyModifiers::CONTROL => return Ok(false),
                KeyCode::Up | KeyCode::Char('k') => self.scrolled = self.scrolled.saturating_sub(1),
                KeyCode::Down | KeyCode::Char('j') => self.scrolled += 1,
                _ => {}
            }
        }
    }

    fn draw(&mut self, lines: &[String]) -> io::Result<()> {
        let room = terminal::size()?.1.saturating_sub(1);
        let hidden = lines.len().saturating_sub(room.into());
        self.scrolled = self.scrolled.min(hidden);
        let help = if hidden > 0 { "q quits; up and down scroll" } else { "q quits" };
        let blanks = std::iter::repeat("");
        let shown = lines[self.scrolled..].iter().map(String::as_str).chain(blanks);
        let colour = anstream::AutoStream::choice(&io::stdout());
        let mut frame = Vec::new();
        for (row, line) in (0..).zip(shown.take(room.into()).chain([help])) {
            queue!(frame, cursor::MoveTo(0, row), Clear(ClearType::CurrentLine))?;
            anstream::AutoStream::new(&mut frame, colour).write_all(line.as_bytes())?;
        }
        io::stdout().write_all(&frame)?;
        io::stdout().flush()
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let mut out = io::stdout();
        let _ =
            execute!(out, cursor::Show, terminal::EnableLineWrap, terminal::LeaveAlternateScreen);
        let _ = terminal::disable_raw_mode();
    }
}
