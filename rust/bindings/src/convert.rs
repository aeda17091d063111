//! Borrowing Python's arrays as the core's types, without copying.

use std::panic::AssertUnwindSafe;
use std::ptr::NonNull;
use std::sync::Arc;

use arrow_array::ffi::{FFI_ArrowArray, FFI_ArrowSchema, from_ffi};
use arrow_array::ffi_stream::FFI_ArrowArrayStream;
use arrow_array::{ArrayRef, Float64Array, make_array};
use arrow_buffer::{ArrowNativeType, Buffer, ScalarBuffer};
use numpy::{Element, PyArrayDyn, PyReadonlyArrayDyn};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyCapsule, PyInt};
use surveyfit_core::data::{Codes, Column, Rows};
use surveyfit_core::smooth::Orders;

use crate::runtime::to_python;

/// A core type that can be read from a Python object.
pub trait FromPython: Sized {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self>;
}

/// An argument converted by [`FromPython`].
pub struct Arg<T>(pub T);

impl<'py, T: FromPython> FromPyObject<'_, 'py> for Arg<T> {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        T::from_python(&object).map(Arg)
    }
}

pub fn field<T: FromPython>(object: &Bound<PyAny>, name: &str) -> PyResult<T> {
    T::from_python(&object.getattr(name)?)
}

/// Builds a struct or a variant from the object's attributes of the same names.
macro_rules! with_fields {
    ($object:expr, $($kind:ident)::+ { $($name:ident),* }) => {
        $($kind)::+ { $($name: $crate::convert::field($object, stringify!($name))?),* }
    };
}

/// Reads a struct from any object with attributes named as its fields.
macro_rules! from_fields {
    ($kind:ident $names:tt) => {
        impl $crate::convert::FromPython for $kind {
            fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
                Ok($crate::convert::with_fields!(object, $kind $names))
            }
        }
    };
}

/// Chooses a value by a name, which is the object itself or one of its attributes.
macro_rules! from_names {
    ($kind:ty: $object:ident $(.$attribute:ident)? { $($name:literal => $value:expr,)* }) => {
        impl $crate::convert::FromPython for $kind {
            fn from_python($object: &Bound<PyAny>) -> PyResult<Self> {
                match $object$(.getattr(stringify!($attribute))?)?.extract::<&str>()? {
                    $($name => Ok($value),)*
                    other => Err($crate::convert::unknown(other)),
                }
            }
        }
    };
}
pub(crate) use {from_fields, from_names, with_fields};

macro_rules! from_python_by_extract {
    ($($kind:ty),*) => {$(
        impl FromPython for $kind {
            fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
                object.extract()
            }
        }
    )*};
}

from_python_by_extract!(usize, i64, f64, bool, String, Orders);

impl<T: FromPython> FromPython for Option<T> {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
        (!object.is_none()).then(|| T::from_python(object)).transpose()
    }
}

impl<T: FromPython> FromPython for Vec<T> {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
        object.try_iter()?.map(|item| T::from_python(&item?)).collect()
    }
}

/// A C-contiguous NumPy array, flattened.
impl<T: ArrowNativeType + Element> FromPython for ScalarBuffer<T> {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
        let array: PyReadonlyArrayDyn<T> = object.extract()?;
        let values = array.as_slice()?;
        let owner = Arc::new(AssertUnwindSafe(object.clone().unbind()));
        // SAFETY: `owner` keeps the memory alive, and the package never writes to an array that it
        // has handed to a kernel.
        let buffer = unsafe {
            Buffer::from_custom_allocation(NonNull::from(values).cast(), size_of_val(values), owner)
        };
        Ok(buffer.into())
    }
}

/// A Polars Series, or a NumPy array of floats.
impl FromPython for Column {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
        let chunks = if object.is_instance_of::<PyArrayDyn<f64>>() {
            vec![Arc::new(Float64Array::new(ScalarBuffer::from_python(object)?, None)) as ArrayRef]
        } else {
            arrow_chunks(object)?
        };
        Column::new(chunks).map_err(to_python)
    }
}

/// Arrow's own stream reader takes only record batches, and a Series streams plain arrays.
fn arrow_chunks(series: &Bound<PyAny>) -> PyResult<Vec<ArrayRef>> {
    let broken = || PyValueError::new_err("the column's Arrow stream failed");
    let capsule = series.call_method0("__arrow_c_stream__")?.cast_into::<PyCapsule>()?;
    let pointer = capsule.pointer_checked(Some(c"arrow_array_stream"))?;
    // SAFETY: a capsule of this name holds a stream, which this moves out.
    let mut stream = unsafe { FFI_ArrowArrayStream::from_raw(pointer.cast().as_ptr()) };
    let (get_schema, get_next) = stream.get_schema.zip(stream.get_next).ok_or_else(broken)?;
    let (mut schema, mut chunks) = (FFI_ArrowSchema::empty(), Vec::new());
    // SAFETY: the callbacks are called as Arrow's C stream interface lays down.
    unsafe {
        if get_schema(&mut stream, &mut schema) != 0 {
            return Err(broken());
        }
        loop {
            let mut array = FFI_ArrowArray::empty();
            if get_next(&mut stream, &mut array) != 0 {
                return Err(broken());
            }
            if array.is_released() {
                return Ok(chunks);
            }
            chunks.push(make_array(from_ffi(array, &schema).map_err(|_| broken())?));
        }
    }
}

/// A count of rows, meaning all of them, or an array of row numbers.
impl FromPython for Rows {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
        if object.is_instance_of::<PyInt>() {
            object.extract().map(Rows::All)
        } else {
            ScalarBuffer::from_python(object).map(Rows::Picked)
        }
    }
}

from_fields!(Codes { values, count });

/// Builds a `types.SimpleNamespace`, so that results cross the boundary with names.
macro_rules! record {
    ($py:expr, $($name:ident = $value:expr),* $(,)?) => {{
        let fields = pyo3::types::PyDict::new($py);
        $(fields.set_item(stringify!($name), $value)?;)*
        $py.import("types")?.getattr("SimpleNamespace")?.call((), Some(&fields))
    }};
}
pub(crate) use record;

pub type Record<'py> = PyResult<Bound<'py, PyAny>>;

/// Vectors of one length as the rows of a matrix.
pub fn stack(rows: &[Vec<f64>], width: usize) -> ndarray::Array2<f64> {
    ndarray::Array2::from_shape_fn((rows.len(), width), |(row, column)| rows[row][column])
}

pub fn unknown(name: &str) -> PyErr {
    PyValueError::new_err(format!("unknown name {name:?}"))
}

impl FromPython for ndarray::Array1<f64> {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
        Ok(ScalarBuffer::from_python(object)?.to_vec().into())
    }
}

impl FromPython for ndarray::Array2<f64> {
    fn from_python(object: &Bound<PyAny>) -> PyResult<Self> {
        let array: numpy::PyReadonlyArray2<f64> = object.extract()?;
        Ok(array.as_array().as_standard_layout().into_owned())
    }
}
