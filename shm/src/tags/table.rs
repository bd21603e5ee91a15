//! Finds the header of a tag table, whatever the separator and whatever stands above it.

use super::cells::{Row, narrow};
use super::{Tag, Tags};
use crate::{Error, Result};

/// What each column may be called, in lower case and without spaces. The order is that of [`Row`].
const TITLES: [&[&str]; 7] = [
    &[
        "name",
        "tag",
        "tagname",
        "symbol",
        "variable",
        "名前",
        "名称",
        "タグ",
        "タグ名",
        "変数名",
    ],
    &["area", "エリア", "領域"],
    &["address", "addr", "word", "wordaddress", "アドレス"],
    &["bit", "ビット"],
    &["type", "datatype", "型", "データ型"],
    &["count", "elements", "要素数"],
    &[
        "comment",
        "comments",
        "description",
        "note",
        "notes",
        "コメント",
        "説明",
        "備考",
    ],
];
const NAME: usize = 0;
const ADDRESS: usize = 2;
const TYPE: usize = 4;
const COMMENT: usize = 6;
/// More wrong rows than this are only counted.
const MAX_SHOWN: usize = 10;

struct Record {
    /// Its number as a spreadsheet shows it.
    row: usize,
    cells: Vec<String>,
    /// It opens a quotation that swallows later rows.
    runaway: bool,
}

/// `origin` starts each line of an error.
pub(super) fn parse(text: &str, origin: &str) -> Result<Tags> {
    let text = text.replace("\r\n", "\n");
    let found = [b',', b';', b'\t', b'|'].into_iter().find_map(|separator| {
        let records = split(&text, separator);
        let header = records.iter().position(is_header)?;
        Some((records, header))
    });
    let Some((records, header)) = found else {
        return Err(Error::Invalid(format!(
            "{origin}no row has the titles name, address and type; start the table with the row \
             name,area,address,bit,type"
        )));
    };
    let at = |record: &Record, why: String| format!("{origin}row {}: {why}", record.row);
    let (header, body) = (&records[header], &records[header + 1..]);
    let columns = columns(header).map_err(|why| Error::Invalid(at(header, why)))?;

    let (mut tags, mut rows, mut errors) = (Tags::default(), Vec::new(), Vec::new());
    for record in body {
        match read(record, header, columns) {
            Ok(None) => {}
            Ok(Some(tag)) => {
                let index = *tags
                    .by_name
                    .entry(tag.name.to_lowercase())
                    .or_insert(rows.len());
                if let Some(row) = rows.get(index) {
                    let why = format!("{} is already in row {row}; rename one", tag.name);
                    errors.push(at(record, why));
                } else {
                    rows.push(record.row);
                    tags.tags.push(tag);
                }
            }
            Err(why) => errors.push(at(record, why)),
        }
    }
    if errors.len() > MAX_SHOWN {
        let more = errors.split_off(MAX_SHOWN).len();
        errors.push(format!("{origin}and {more} more"));
    }
    if errors.is_empty() {
        Ok(tags)
    } else {
        Err(Error::Invalid(errors.join("\n")))
    }
}

fn split(text: &str, separator: u8) -> Vec<Record> {
    let mut reader = csv::ReaderBuilder::new()
        .delimiter(separator)
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes());
    let (mut records, mut record) = (Vec::new(), csv::StringRecord::new());
    let (mut start, mut row) = (0, 0);
    // Valid UTF-8 in memory, with rows of any length, cannot fail to read.
    while reader.read_record(&mut record).unwrap_or(false) {
        let end = reader.position().byte() as usize;
        let raw = &text.as_bytes()[start..end];
        // The reader skips empty lines, but they are rows.
        row += 1 + raw.iter().take_while(|&&byte| byte == b'\n').count();
        let quotes = raw.iter().filter(|&&byte| byte == b'"').count();
        let swallowed = |cell: &str| {
            let separators = |line: &str| line.bytes().filter(|&byte| byte == separator).count();
            cell.lines()
                .skip(1)
                .any(|line| quotes % 2 == 1 || separators(line) + 1 >= record.len().max(4))
        };
        let cells = record.iter().map(clean).collect();
        records.push(Record {
            row,
            cells,
            runaway: record.iter().any(swallowed),
        });
        start = end;
    }
    records
}

/// Trims a cell, and drops the quotes that the reader keeps when a space comes before them.
fn clean(cell: &str) -> String {
    let cell = cell.trim_matches(|c: char| c.is_whitespace() || "\u{200B}\u{FEFF}".contains(c));
    let quoted = cell
        .strip_prefix('"')
        .and_then(|rest| rest.strip_suffix('"'));
    quoted.unwrap_or(cell).trim().into()
}

fn column_of(title: &str) -> Option<usize> {
    let key = narrow(title)
        .to_lowercase()
        .replace([' ', '_', '-', '.', '#'], "");
    TITLES.iter().position(|titles| titles.contains(&&*key))
}

fn is_header(record: &Record) -> bool {
    let has = |column| {
        record
            .cells
            .iter()
            .any(|cell| column_of(cell) == Some(column))
    };
    [NAME, ADDRESS, TYPE].into_iter().all(has)
}

/// The cell that holds each column.
fn columns(header: &Record) -> std::result::Result<[Option<usize>; 7], String> {
    let mut columns = [None; 7];
    for (cell, title) in header.cells.iter().enumerate() {
        let Some(column) = column_of(title) else {
            continue;
        };
        let first = *columns[column].get_or_insert(cell);
        if first != cell && column != COMMENT {
            let (first, what) = (&header.cells[first], TITLES[column][0]);
            return Err(format!(
                "both {first:?} and {title:?} could hold the {what}; rename one"
            ));
        }
    }
    Ok(columns)
}

fn read(
    record: &Record,
    header: &Record,
    columns: [Option<usize>; 7],
) -> std::result::Result<Option<Tag>, String> {
    if record.runaway {
        return Err(
            "a quotation mark opens here and takes in later rows; close or remove it".into(),
        );
    }
    let cell = |index: Option<usize>| index.and_then(|i| record.cells.get(i)).map_or("", |s| &**s);
    let narrowed = columns.map(|index| narrow(cell(index)));
    let [name, area, address, bit, kind, count, _] = narrowed.each_ref().map(|s| &**s);
    let is_remark = name.starts_with('#') || name.starts_with("//");
    if is_remark || narrowed[..COMMENT].iter().all(String::is_empty) || record.cells == header.cells
    {
        return Ok(None);
    }
    // A stray separator in a comment at the end of the row moves nothing that matters.
    let width = header.cells.len();
    let extra = record.cells.iter().skip(width).any(|cell| !cell.is_empty());
    if extra && columns[COMMENT] != Some(width - 1) {
        return Err(format!(
            "it has more cells than the header's {width}; quote any separator in a cell"
        ));
    }
    let comment = cell(columns[COMMENT]);
    Row {
        name,
        area,
        address,
        bit,
        kind,
        count,
        comment,
    }
    .tag()
    .map(Some)
}
