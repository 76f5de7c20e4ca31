//! `broker top`.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use ratatui::layout::{Constraint, Layout};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Paragraph, Row, Table};
use ratatui::{DefaultTerminal, Frame};

use super::status::{counters, notes};
use super::stop::describe;
use crate::cli::Globals;
use crate::control::Request;
use crate::error::{During, refused};
use crate::status::Status;
use crate::{Result, Text};

const PERIOD: Duration = Duration::from_millis(500);
const MAX_NOTES: usize = 6;

#[derive(Default)]
struct View {
    before: Status,
    now: Status,
    /// Why `now` is out of date.
    trouble: Option<String>,
    scroll: usize,
}

pub(crate) fn top(globals: &Globals) -> Result {
    let now: Status = globals.client()?.ask(&Request::Status)?;
    if !std::io::stdout().is_terminal() {
        return Err(refused!(
            "`broker top` needs a terminal; for a script, use `broker status --json`"
        ));
    }
    let mut terminal = ratatui::try_init().during("take over the terminal")?;
    let result = View { before: now.clone(), now, ..View::default() }.run(&mut terminal, globals);
    ratatui::restore();
    result.during("draw on the terminal")
}

impl View {
    fn run(mut self, terminal: &mut DefaultTerminal, globals: &Globals) -> std::io::Result<()> {
        let mut due = Instant::now() + PERIOD;
        loop {
            terminal.draw(|frame| self.draw(frame))?;
            if !event::poll(due.saturating_duration_since(Instant::now()))? {
                due = Instant::now() + PERIOD;
                let status = globals.client().and_then(|mut client| client.ask(&Request::Status));
                self.trouble = status.as_ref().err().map(|error| Text(error).to_string());
                self.before = std::mem::replace(&mut self.now, status.unwrap_or_default());
            } else if let Event::Key(key) = event::read()? {
                let last = self.now.routes.len().max(self.now.plugins.len()).saturating_sub(1);
                self.scroll = match key.code {
                    KeyCode::Char('q') | KeyCode::Esc => return Ok(()),
                    KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => {
                        return Ok(());
                    }
                    KeyCode::Up => self.scroll.saturating_sub(1),
                    KeyCode::PageUp => self.scroll.saturating_sub(10),
                    KeyCode::Down => (self.scroll + 1).min(last),
                    KeyCode::PageDown => (self.scroll + 10).min(last),
                    _ => self.scroll,
                };
            }
        }
    }

    /// How fast a count has grown, each second.
    fn rate(&self, before: Option<u64>, now: u64) -> f64 {
        let nanos = self.now.uptime_ns.saturating_sub(self.before.uptime_ns).max(1);
        now.saturating_sub(before.unwrap_or(now)) as f64 * 1e9 / nanos as f64
    }

    fn draw(&self, frame: &mut Frame) {
        let Status { plugins, routes, .. } = &self.now;
        let notes = plugins.iter().flat_map(|plugin| {
            notes(plugin)
                .into_iter()
                .map(|note| Line::from(format!("{}: {}", plugin.name, Text(note))).yellow())
        });
        let notes: Vec<Line> = notes.take(MAX_NOTES).collect();
        let heights = [
            Constraint::Length(2),
            Constraint::Length((plugins.len() + 2).min(usize::from(frame.area().height / 2)) as u16),
            Constraint::Fill(1),
            Constraint::Length(notes.len() as u16),
        ];
        let [title, upper, lower, foot] = Layout::vertical(heights).areas(frame.area());
        let (table, seconds) = (Text(&self.now.table), self.now.uptime_ns / 1_000_000_000);
        let heading = match &self.trouble {
            Some(trouble) => Line::from(trouble.as_str()).red().bold(),
            None => Line::from(format!("up {seconds} s · ↑↓ scroll · q quits · {table}")),
        };
        let latch = Some(&self.now.stop).filter(|stop| stop.latched);
        let latch = latch.map(|stop| Line::from(describe(stop)).red().bold().reversed());
        frame.render_widget(Paragraph::new(vec![heading, latch.unwrap_or_default()]), title);
        frame.render_widget(
            self.columns(
                ["INSTANCE", "STATE", "RUN", "BUSY", "LONGEST", "SWAPS", "RESTARTS", "COUNTERS"],
                self.instances(),
                upper.height,
            ),
            upper,
        );
        let routes = routes.iter().map(|route| {
            let (before, now) = (self.before.route(&route.from, &route.to), route.counts);
            let dropping = self.rate(before.map(|counts| counts.dropped), now.dropped);
            let cells = [
                route.from.clone(),
                route.to.clone(),
                format!("{:.0}", self.rate(before.map(|counts| counts.delivered), now.delivered)),
                format!("{dropping:.0}"),
                now.delivered.to_string(),
                now.dropped.to_string(),
                now.queued.to_string(),
            ];
            (cells, if dropping > 0.0 { Color::Red } else { Color::Reset })
        });
        let header = ["FROM", "TO", "MSG/S", "DROPS/S", "DELIVERED", "DROPPED", "QUEUED"];
        frame.render_widget(self.columns(header, routes.collect(), lower.height), lower);
        frame.render_widget(Paragraph::new(notes), foot);
    }

    fn instances(&self) -> Vec<([String; 8], Color)> {
        let rows = self.now.plugins.iter().map(|plugin| {
            let busy = self.rate(
                self.before.plugin(&plugin.name).map(|before| before.busy_ns),
                plugin.busy_ns,
            );
            let cells = [
                plugin.name.clone(),
                plugin.state.clone(),
                format!("{:?}", plugin.run),
                format!("{:.1}%", busy / 1e7),
                format!("{:.0?}", Duration::from_nanos(plugin.longest_ns)),
                plugin.swaps.to_string(),
                plugin.restarts.to_string(),
                Text(counters(plugin)).to_string(),
            ];
            (cells, if plugin.state == "running" { Color::Reset } else { Color::Red })
        });
        rows.collect()
    }

    /// Each column is as wide as its content, and the last takes what is left.
    fn columns<const N: usize>(
        &self,
        header: [&'static str; N],
        rows: Vec<([String; N], Color)>,
        height: u16,
    ) -> Table<'static> {
        let widths = (0..N).map(|column| {
            let widest =
                rows.iter().map(|(cells, _)| cells[column].chars().count()).max().unwrap_or(0);
            if column + 1 == N {
                Constraint::Fill(1)
            } else {
                Constraint::Length(widest.max(header[column].len()) as u16)
            }
        });
        let widths: Vec<Constraint> = widths.collect();
        let hidden = self.scroll.min((rows.len() + 1).saturating_sub(height.into()));
        let rows = rows.into_iter().skip(hidden).map(|(cells, colour)| Row::new(cells).fg(colour));
        Table::new(rows, widths)
            .header(Row::new(header).style(Style::new().reversed()))
            .column_spacing(2)
    }
}
