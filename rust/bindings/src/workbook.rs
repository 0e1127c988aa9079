//! A workbook's filled cells, one by one, from calamine.
//!
//! Readers that return a sheet as a grid allocate its whole bounding box, which one stray cell can make
//! terabytes, and give a whole column one type. `files/sheets.py` makes a table of these cells instead.

use crate::arrays::{Output, array};
use calamine::{Data, Error, ExcelDateTime, ExcelDateTimeType, Reader, SheetType, SheetVisible, Sheets};
use calamine::{Ods, OdsError, Xls, XlsError, Xlsx, XlsxError};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use std::collections::HashMap;
use std::io::Cursor;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex};

/// The days from 1899-12-30, where most workbooks start counting, to 1904-01-01, where old Mac ones do.
const DAYS_TO_1904: f64 = 1462.0;

/// What a cell's value means. `Kind` in `files/books.py` has the same codes.
#[derive(Clone, Copy)]
enum Kind {
    Number = 1,
    Text,
    Date,
    Duration,
}

#[derive(Default)]
struct Cells {
    rows: Vec<u32>,
    columns: Vec<u32>,
    kinds: Vec<u8>,
    values: Vec<f64>,
    /// Each distinct text with its number, which is the value of the cells that hold it.
    texts: HashMap<String, usize>,
}

impl Cells {
    /// An error such as `#N/A` is left out, like an empty cell.
    fn push(&mut self, (row, column): (u32, u32), data: Data) {
        let (kind, value) = match data {
            Data::Int(number) => (Kind::Number, number as f64),
            Data::Float(number) => (Kind::Number, number),
            Data::Bool(flag) => (Kind::Number, f64::from(flag)),
            Data::DateTime(time) if time.is_duration() => (Kind::Duration, time.as_f64()),
            Data::DateTime(time) => (Kind::Date, days(time)),
            Data::String(text) | Data::DateTimeIso(text) | Data::DurationIso(text) if !text.trim().is_empty() => {
                let next = self.texts.len();
                (Kind::Text, *self.texts.entry(text).or_insert(next) as f64)
            }
            _ => return,
        };
        self.rows.push(row);
        self.columns.push(column);
        self.kinds.push(kind as u8);
        self.values.push(value);
    }
}

/// Days since 1899-12-30. A time of day alone is below one, whichever day the workbook counts from.
fn days(time: ExcelDateTime) -> f64 {
    let from_1904 = time == ExcelDateTime::new(time.as_f64(), ExcelDateTimeType::DateTime, true);
    time.as_f64() + if from_1904 && time.as_f64() >= 1.0 { DAYS_TO_1904 } else { 0.0 }
}

type Book = Sheets<Cursor<Arc<[u8]>>>;
type CellArrays<'py> = (Output<'py, u32>, Output<'py, u32>, Output<'py, u8>, Output<'py>, Vec<String>);

fn read_cells(book: &mut Book, sheet: &str) -> Result<Cells, Error> {
    let mut cells = Cells::default();
    match book {
        Sheets::Xlsx(book) => {
            let mut reader = book.worksheet_cells_reader(sheet)?;
            while let Some(cell) = reader.next_cell()? {
                cells.push(cell.get_position(), cell.get_value().clone().into());
            }
        }
        Sheets::Xlsb(book) => {
            let mut reader = book.worksheet_cells_reader(sheet)?;
            while let Some(cell) = reader.next_cell()? {
                cells.push(cell.get_position(), cell.get_value().clone().into());
            }
        }
        // calamine reads these formats as grids only.
        Sheets::Xls(_) | Sheets::Ods(_) => {
            let grid = book.worksheet_range(sheet)?;
            let (top, left) = grid.start().unwrap_or_default();
            for (row, column, data) in grid.used_cells() {
                cells.push((top + row as u32, left + column as u32), data.clone());
            }
        }
    }
    Ok(cells)
}

/// Only the reader of a file's own format can tell. A locked xlsx file is in the container of an xls file.
fn is_locked(content: &[u8]) -> bool {
    matches!(Xlsx::new(Cursor::new(content)), Err(XlsxError::Password))
        || matches!(Xls::new(Cursor::new(content)), Err(XlsError::Password))
        || matches!(Ods::new(Cursor::new(content)), Err(OdsError::Password))
}

/// Run calamine without the GIL. Any failure, a panic on a damaged file included, is a `ValueError`.
fn reading<T: Send>(py: Python, work: impl FnOnce() -> Result<T, Error> + Send) -> PyResult<T> {
    let outcome = py.detach(|| catch_unwind(AssertUnwindSafe(|| work().map_err(|error| error.to_string()))));
    let outcome = outcome.unwrap_or_else(|_| Err("its parts do not fit together".to_owned()));
    outcome.map_err(|reason| PyValueError::new_err(format!("it is not a sound workbook ({reason}).")))
}

#[pyclass(frozen)]
pub struct Workbook(Mutex<Book>);

impl Workbook {
    fn read<T: Send>(&self, py: Python, work: impl FnOnce(&mut Book) -> Result<T, Error> + Send) -> PyResult<T> {
        reading(py, || work(&mut *self.0.lock().map_err(|_| Error::Msg("an earlier read failed"))?))
    }
}

#[pymethods]
impl Workbook {
    #[new]
    fn new(py: Python, content: &[u8]) -> PyResult<Self> {
        match reading(py, || calamine::open_workbook_auto_from_rs(Cursor::new(Arc::from(content)))) {
            Ok(book) => Ok(Self(Mutex::new(book))),
            Err(_) if reading(py, || Ok(is_locked(content)))? => {
                Err(PyValueError::new_err("it is locked with a password. Open it, and save a copy without one."))
            }
            Err(error) => Err(error),
        }
    }

    /// The row and column of each formula in an xlsx sheet.
    fn formulas(&self, py: Python, sheet: &str) -> PyResult<Vec<(u32, u32)>> {
        self.read(py, |book| {
            let mut places = Vec::new();
            if let Sheets::Xlsx(book) = book {
                let mut reader = book.worksheet_cells_reader(sheet)?;
                while let Some(cell) = reader.next_formula()? {
                    if !cell.get_value().is_empty() {
                        places.push(cell.get_position());
                    }
                }
            }
            Ok(places)
        })
    }

    fn sheets(&self, py: Python) -> PyResult<Vec<(String, bool)>> {
        self.read(py, |book| {
            let is_shown = |sheet: &calamine::Sheet| sheet.visible == SheetVisible::Visible;
            let describe =
                |sheet: &calamine::Sheet| (sheet.name.clone(), is_shown(sheet) && sheet.typ == SheetType::WorkSheet);
            Ok(book.sheets_metadata().iter().map(describe).collect())
        })
    }

    fn cells<'py>(&self, py: Python<'py>, sheet: &str) -> PyResult<CellArrays<'py>> {
        let Cells { rows, columns, kinds, values, texts } = self.read(py, |book| read_cells(book, sheet))?;
        let mut texts: Vec<(String, usize)> = texts.into_iter().collect();
        texts.sort_unstable_by_key(|(_, number)| *number);
        let (shape, texts) = ([rows.len()], texts.into_iter().map(|(text, _)| text).collect());
        Ok((
            array(py, rows, &shape)?,
            array(py, columns, &shape)?,
            array(py, kinds, &shape)?,
            array(py, values, &shape)?,
            texts,
        ))
    }

    fn merged_downwards(&self, py: Python, sheet: &str) -> PyResult<Vec<(u32, u32, u32)>> {
        let ranges = self.read(py, |book| match book {
            Sheets::Xlsx(book) => Ok(book.merge_cells_by_sheet_name(sheet)?),
            Sheets::Xlsb(book) => Ok(book.merge_cells_by_sheet_name(sheet)?),
            Sheets::Xls(book) => Ok(book.merge_cells_by_sheet_name(sheet)?),
            Sheets::Ods(_) => Ok(Vec::new()),
        })?;
        let downwards = ranges.iter().filter(|range| range.end.0 > range.start.0);
        Ok(downwards.map(|range| (range.start.1, range.start.0, range.end.0)).collect())
    }
}
