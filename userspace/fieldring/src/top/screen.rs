//! What all views share: the header, the keys, and the look of panels and tables.

use std::ops::Range;

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Style, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Block, BorderType, Padding, Paragraph, Row, Table, TableState, Wrap};

use super::app::{App, View};
use super::{lists, memory, overview};
use crate::output::plain;

pub(super) fn draw(frame: &mut Frame<'_>, app: &mut App) {
    let rows = [
        Constraint::Length(1),
        Constraint::Fill(1),
        Constraint::Length(1),
    ];
    let [top, body, bottom] = Layout::vertical(rows).areas(frame.area());
    frame.render_widget(header(app), top);
    frame.render_widget(footer(app.view), bottom);
    match app.view {
        View::Ring => overview::draw(frame, body, app),
        View::Nodes => lists::nodes(frame, body, app),
        View::Memory => memory::draw(frame, body, app),
        View::Tags => lists::tags(frame, body, app),
        View::Slaves => lists::slaves(frame, body, app),
        View::Events => lists::events(frame, body, app),
    }
}

fn header(app: &App) -> Line<'static> {
    if let Some(trouble) = &app.trouble {
        return Line::from(plain(&format!(" NOT LIVE: {trouble}")))
            .white()
            .on_red()
            .bold();
    }
    let status = &app.sample.status;
    let mut line = Line::from(plain(&format!(" {} ", status.name)).bold().reversed());
    let has_carrier = status
        .link
        .as_ref()
        .is_none_or(|link| link.carrier == fieldring_link::Carrier::Up);
    let warnings = [
        (app.is_paused, "PAUSED"),
        (!has_carrier, "NO CARRIER"),
        (status.injected_loss > 0.0, "LOSS INJECTED"),
    ];
    for (_, warning) in warnings.into_iter().filter(|&(applies, _)| applies) {
        line.push_span(format!(" {warning} ").black().on_yellow());
    }
    if let Some(info) = status.link.as_ref().map(|link| &link.info) {
        let mode = info
            .xdp_mode
            .map_or(String::new(), |mode| format!(" ({mode})"));
        line.push_span(plain(&format!(
            " {}{mode} on {},",
            info.kind, info.interface
        )));
    }
    let uptime = clock(status.uptime_s as u64);
    line.push_span(plain(&format!(" poll {}, up {uptime}", status.poll)));
    line
}

/// Seconds as hours, minutes and seconds.
pub(super) fn clock(seconds: u64) -> String {
    format!(
        "{}:{:02}:{:02}",
        seconds / 3600,
        seconds / 60 % 60,
        seconds % 60
    )
}

fn footer(current: View) -> Line<'static> {
    let tab = |view: View| {
        let tab = Span::from(format!(" {} {view:?} ", view as usize + 1));
        if view == current { tab.reversed() } else { tab }
    };
    let keys = "   p pause  q quit".dim();
    View::ALL.into_iter().map(tab).chain([keys]).collect()
}

/// Draws a frame with a title, and returns the room inside it.
pub(super) fn panel(frame: &mut Frame<'_>, area: Rect, title: &str) -> Rect {
    let block = Block::bordered()
        .border_type(BorderType::Rounded)
        .border_style(Style::new().dim())
        .padding(Padding::horizontal(1))
        .title(plain(&format!(" {title} ")).bold().not_dim());
    frame.render_widget(&block, area);
    block.inner(area)
}

/// Writes on the lower edge of the panel at `area`, such as its keys.
pub(super) fn caption(frame: &mut Frame<'_>, area: Rect, text: impl Into<Line<'static>>) {
    let edge = area
        .inner(ratatui::layout::Margin::new(1, 0))
        .rows()
        .next_back();
    frame.render_widget(text.into().right_aligned(), edge.unwrap_or_default());
}

/// Says why a panel has nothing else to show.
pub(super) fn notice(frame: &mut Frame<'_>, area: Rect, text: &str) {
    let lines = Vec::from_iter(text.lines().map(|line| Line::from(plain(line))));
    frame.render_widget(Paragraph::new(lines).wrap(Wrap { trim: true }), area);
}

/// A column's heading and width. One without a width shares what is left.
pub(super) type Column = (&'static str, u16);

/// A row of text from anywhere, made safe to show.
pub(super) fn row(cells: impl IntoIterator<Item = String>) -> Row<'static> {
    cells.into_iter().map(|cell| plain(&cell)).collect()
}

/// As many whole words as `room` has columns for: a number that is cut reads as another.
pub(super) fn whole_words(text: &str, room: usize) -> String {
    let mut kept = text;
    let mut shown = text.to_owned();
    while Line::from(shown.as_str()).width() > room && !kept.is_empty() {
        kept = kept.rsplit_once(' ').map_or("", |(start, _)| start);
        shown = format!("{kept}…");
    }
    shown
}

/// A table without the columns on its right that `area` has no room for.
pub(super) fn table<'a>(area: Rect, columns: &[Column], rows: Vec<Row<'a>>) -> Table<'a> {
    let mut used = 0;
    let fitting = columns.iter().take_while(|&&(heading, width)| {
        used += width.max(heading.len() as u16) + 1;
        used <= area.width + 1
    });
    let (headings, widths): (Vec<_>, Vec<_>) = fitting
        .map(|&(heading, width)| match width {
            0 => (heading, Constraint::Fill(1)),
            _ => (heading, Constraint::Length(width)),
        })
        .unzip();
    Table::new(rows, widths).header(Row::new(headings).dim())
}

/// Draws the view's table of `len` rows, of which `rows` makes only those that can be seen.
pub(super) fn scrolling(
    frame: &mut Frame<'_>,
    area: Rect,
    app: &mut App,
    (columns, len): (&[Column], usize),
    rows: impl FnOnce(&mut App, Range<usize>) -> Vec<Row<'static>>,
) {
    app.page = usize::from(area.height.saturating_sub(1)).max(1);
    let state = app.tables.entry(app.view).or_default();
    let selected = state.selected().unwrap_or(0).min(len.saturating_sub(1));
    let first = state
        .offset()
        .clamp(selected.saturating_sub(app.page - 1), selected);
    let first = first.min(len.saturating_sub(app.page));
    *state = TableState::new().with_offset(first).with_selected(selected);
    let rows = rows(app, first..len.min(first + app.page));
    let table = table(area, columns, rows).row_highlight_style(Style::new().reversed());
    let mut visible = TableState::new().with_selected(selected - first);
    frame.render_stateful_widget(table, area, &mut visible);
}
