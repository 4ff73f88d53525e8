//! The program's own names for locations, locks and threads. They are for people: no verdict depends on one.

use racelens_domains::Strided;
use racelens_ir::types::Length;
use racelens_ir::{Kind, Linkage, Named, Type};

use crate::locksets::lock_classes::{LockClass, LockPath, LockPlace, is_lock_type};
use crate::locksets::threads::{Start, Thread, ThreadGraph};
use crate::memory::{Holder, MemoryLocation, Object, Origin, Party, PointsToSet, Target};

/// A dump lists no more of a set than this.
const MAX_LISTED: usize = 8;

/// Records that are a lock as a whole, so that a lock is not named by its first member.
pub fn is_opaque(ty: Type) -> bool {
    const OF_LIBRARIES: &str = "spinlock raw_spinlock rwlock_t mutex rw_semaphore semaphore completion atomic_t atomic64_t \
        refcount_struct _GMutex _GRecMutex _GRWLock _IO_FILE";
    let name = ty.record().and_then(|record| record.alias.or(record.tag));
    name.is_some_and(|name| {
        ["pthread_", "mtx_t", "sem_t", "cnd_t", "once_flag"].iter().any(|known| name.contains(known))
            || OF_LIBRARIES.split(' ').any(|known| name == known)
    })
}

/// The members and indices that lead to some bytes, as in `.slots[*].key`. Where members overlap, `hint` picks one.
/// It also gives the fields on the way.
fn path(ty: Type, offsets: Strided, size: u64, hint: &str, fields_passed: &mut Vec<Named>) -> String {
    path_until(is_opaque, ty, offsets, size, hint, fields_passed)
}

/// The same, which does not go into a type that `is_whole`.
fn path_until(
    is_whole: fn(Type) -> bool,
    mut ty: Type,
    offsets: Strided,
    size: u64,
    hint: &str,
    fields_passed: &mut Vec<Named>,
) -> String {
    let (mut path, mut offset) = (String::new(), offsets.base().max(0) as u64);
    if offsets == Strided::ANYWHERE && !ty.is_array() {
        return path;
    }
    loop {
        match *ty.kind() {
            Kind::Array(element, length) => {
                let stride = element.size().unwrap_or(1).max(1);
                let spans = |step: u64| {
                    step.is_multiple_of(stride)
                        || step < stride && stride.is_multiple_of(step) && !element.is_aggregate()
                };
                let varies =
                    offsets.strides().any(|step| spans(step) && (length == Length::Open || Some(step) < ty.size()));
                if size > stride || (offsets == Strided::ANYWHERE && stride > 1) {
                    return path;
                }
                path += &if varies { "[*]".to_owned() } else { format!("[{}]", offset / stride) };
                (ty, offset) = (element, offset % stride);
            }
            Kind::Record(ref record) if !is_whole(ty) => {
                let holds = |field: &&racelens_ir::types::Field| {
                    field.offset <= offset
                        && field
                            .size()
                            .filter(|size| *size > 0 || !field.ty.is_array())
                            .is_none_or(|room| offset + size <= field.offset + room)
                };
                let mut fields = record.fields.iter().filter(holds);
                let hinted = fields.clone().find(|field| field.name.is_some_and(|name| hint.ends_with(&*name)));
                let Some(field) = hinted.or_else(|| fields.next()) else { return path };
                let position = record.fields.iter().position(|other| other == field).filter(|_| field.name.is_some());
                fields_passed.extend(position.map(|position| Named::Field(ty.unqualified(), position)));
                path.extend(field.name.map(|name| format!(".{name}")));
                (ty, offset) = (field.ty, offset - field.offset);
            }
            _ => return path,
        }
    }
}

/// A location's name. An allocation goes by its struct type, as in `struct job.next`, and has no name without one.
pub fn subject(location: MemoryLocation, hint: &str) -> Option<String> {
    subject_and_fields(location, hint, &mut Vec::new())
}

pub fn subject_and_fields(
    MemoryLocation { object, offsets, size }: MemoryLocation,
    hint: &str,
    fields: &mut Vec<Named>,
) -> Option<String> {
    let name = match &object.origin {
        Origin::Global(symbol) if matches!(symbol.linkage(), Linkage::Library { .. }) => {
            return Some(format!("{}() state", symbol.name()));
        }
        Origin::Global(symbol) | Origin::Function(symbol) => symbol.name().to_string(),
        Origin::Local { name, .. } => (*name)?.to_string(),
        Origin::Instance(_) => return Some(path(object.ty, offsets, size, hint, fields).strip_prefix('.')?.to_owned()),
        Origin::Heap(_) | Origin::Merged(_) | Origin::Reused(_) | Origin::Outside(..) => {
            object.ty.record().filter(|record| record.tag.or(record.alias).is_some())?;
            // An allocation may be an array of its type, or a header with more behind it.
            let whole = object.ty.size().unwrap_or(1).max(1) as i64;
            let open = object.ty.record()?.fields.last().is_some_and(|last| last.ty.is_array());
            let folded = if open { offsets } else { offsets.shift(offsets.base().rem_euclid(whole) - offsets.base()) };
            return Some(format!("{}{}", object.ty, path(object.ty, folded, size, hint, fields)));
        }
    };
    Some(name + &path(object.ty, offsets, size, hint, fields))
}

/// The name of a class of locks, as in `table_lock`, `struct conn.lock` and `*struct pool.mutex`.
pub fn lock_class(class: LockClass) -> Option<String> {
    let slot = class.slot();
    let holder = match slot.holder {
        Holder::Struct(ty) => ty.to_string(),
        Holder::Object(object) if object.is_hidden() => return lock_subject(&PointsToSet::of(object)),
        Holder::Object(object) => match object.origin {
            // A standard stream goes by the variable that points to it.
            Origin::Global(symbol) => symbol.name().trim_start_matches('*').to_owned(),
            Origin::Local { name, .. } => name?.to_string(),
            _ => return None,
        },
    };
    let path = path_until(is_lock_type, slot.holder.ty(), slot.offsets, slot.size, "", &mut Vec::new());
    Some(format!("{}{holder}{path}", if let LockClass::Behind(_) = class { "*" } else { "" }))
}

/// A held lock's name: that of its class, or else what its targets say.
pub fn held_lock(path: LockPath, targets: &PointsToSet) -> Option<String> {
    let is_type = |name: &String| {
        targets.iter().any(|target| is_lock_type(target.object.ty) && name.starts_with(&target.object.ty.to_string()))
    };
    path.class()
        .and_then(lock_class)
        .or_else(|| lock(&LockPlace { targets: targets.clone(), size: path.size }).filter(|name| !is_type(name)))
}

/// A lock's name, unless it could be any. One that is allocated goes by the variable that points to it.
pub fn lock(LockPlace { targets, size }: &LockPlace) -> Option<String> {
    let held = |object: Object| {
        let (holder, is_one) =
            (object.holder.filter(|_| is_opaque(object.ty))?.name(), object.size == object.ty.size());
        Some(if is_one { format!("*{holder}") } else { format!("{holder}[*]") })
    };
    targets
        .first()
        .filter(|first| targets.iter().all(|other| other.object == first.object))
        .and_then(|first| held(first.object))
        .or_else(|| bytes_of_lock(targets, size.unwrap_or(1)))
}

/// The same, but one that is allocated goes by its type. Baselines and fingerprints rest on this.
pub fn lock_subject(targets: &PointsToSet) -> Option<String> {
    bytes_of_lock(targets, 1)
}

fn bytes_of_lock(targets: &PointsToSet, size: u64) -> Option<String> {
    let target = targets.iter().find(|target| !target.object.is_outside()).or(targets.first())?;
    let is_alike = |other: &Target| other.object.ty == target.object.ty || other.object.is_outside();
    if !targets.is_few() && !targets.iter().all(is_alike) {
        return None;
    }
    if let (Origin::Global(symbol), true) = (&target.object.origin, target.object.is_hidden()) {
        let is_section = symbol.name() == racelens_ir::models::ATOMIC_SECTION;
        return Some(if is_section { "__VERIFIER_atomic".into() } else { symbol.name().to_string() });
    }
    subject(MemoryLocation { object: target.object, offsets: target.position.offsets(), size }, "")
}

/// Whether a lock is a variable, or a part of one, of the type `pthread_mutex_t`.
pub fn is_mutex(targets: &PointsToSet) -> bool {
    let is_one =
        |ty: Type| ty.record().is_some_and(|record| record.alias.is_some_and(|alias| alias == "pthread_mutex_t"));
    targets.sole().is_some_and(|(object, offset)| {
        object
            .ty
            .parts(1000, &is_one)
            .iter()
            .flatten()
            .any(|part| crate::memory::offsets_of(part).overlaps(1, Strided::at(offset), 1))
    })
}

pub fn thread(graph: &ThreadGraph, thread: usize) -> &'static str {
    match graph.threads[thread] {
        Thread { start: Start::First, .. } => {
            if graph.is_module {
                "module_init"
            } else {
                "main"
            }
        }
        thread => thread.known_as().name().as_str(),
    }
}

/// An object, told from all others: a local by its function, and an allocation by the calls that make it.
pub(crate) fn object(object: Object) -> String {
    match &object.origin {
        Origin::Global(symbol) => symbol.name().to_string(),
        Origin::Function(symbol) => format!("{}()", symbol.name()),
        Origin::Local { function, name: Some(name), .. } => format!("{}::{name}", function.name()),
        Origin::Local { function, rank, .. } => format!("{}::#{rank}", function.name()),
        Origin::Heap(points) => {
            let point = |point: &crate::memory::Point| match point.rank {
                0 => point.function.name().to_string(),
                rank => format!("{}#{}", point.function.name(), rank + 1),
            };
            format!("<{} from {}>", object.ty, Vec::from_iter(points.iter().map(point)).join(" in "))
        }
        Origin::Instance(_) => format!("<one {}>", object.ty),
        Origin::Merged(ty) => format!("<any allocated {ty}>"),
        Origin::Reused(ty) => format!("<any {ty} in reused memory>"),
        Origin::Outside(ty, Party::Library) => format!("<any {ty} of a library>"),
        Origin::Outside(ty, Party::Unknown) => format!("<any {ty}>"),
    }
}

/// Some objects or places in order, and how many more there are.
pub(crate) fn list(names: impl IntoIterator<Item = String>) -> String {
    let all = Vec::from_iter(std::collections::BTreeSet::from_iter(names));
    match all.len() {
        0 => "nothing".to_owned(),
        count if count <= MAX_LISTED => all.join(", "),
        count => format!("{} and {} more", all[..MAX_LISTED].join(", "), count - MAX_LISTED),
    }
}

/// What a pointer may lead to. With a size it is what an access covers, and with none a pointer to the start of an object
/// goes by that object.
pub(crate) fn targets(targets: &PointsToSet, size: Option<u64>) -> String {
    list(targets.iter().map(|target| {
        let offsets = target.position.offsets();
        let size = size.or(target.object.ty.size().filter(|_| offsets == Strided::at(0))).unwrap_or(1);
        let within = path(target.object.ty, offsets, size, "", &mut Vec::new());
        let is_anywhere = within.is_empty() && offsets != Strided::at(0);
        format!("{}{}", object(target.object), if is_anywhere { "[*]" } else { &within })
    }))
}
