//! The answers to `__has_attribute` and its kin, which are GCC's.

const ATTRIBUTES: &str = "access alias aligned alloc_align alloc_size always_inline artificial assume_aligned cleanup \
    cold common const constructor copy deprecated designated_init destructor error externally_visible fallthrough \
    flatten format format_arg gnu_inline hot ifunc leaf malloc may_alias mode ms_abi naked no_instrument_function \
    no_profile_instrument_function no_sanitize no_sanitize_address no_sanitize_coverage no_sanitize_thread \
    no_sanitize_undefined no_stack_protector nocf_check noclone nocommon noinline noipa nonnull nonstring noplt noreturn \
    nothrow optimize packed patchable_function_entry pure regparm retain returns_nonnull returns_twice section sentinel \
    simd symver sysv_abi target target_clones tls_model transparent_union unavailable unused used vector_size \
    visibility warn_unused_result warning weak weakref zero_call_used_regs";

const STANDARD_ATTRIBUTES: [(&str, i64); 4] =
    [("deprecated", 201904), ("fallthrough", 201904), ("maybe_unused", 201904), ("nodiscard", 202003)];

const BUILTINS: &str = "FILE FUNCTION LINE abort abs add_overflow add_overflow_p alloca assume_aligned bswap16 bswap32 \
    bswap64 choose_expr clear_padding clz clzl clzll constant_p ctz ctzl ctzll dynamic_object_size expect \
    expect_with_probability ffs ffsl ffsll frame_address has_attribute isfinite isinf isnan memchr memcmp memcpy \
    memmove memset mul_overflow mul_overflow_p object_size offsetof parity popcount popcountl popcountll prefetch \
    return_address strcmp strlen sub_overflow sub_overflow_p trap types_compatible_p unreachable va_copy va_end va_start";

pub(super) fn answer(question: &str, name: &str) -> i64 {
    let lists = |list: &str, name: &str| list.split_whitespace().any(|known| known == name);
    if question == "__has_builtin" {
        let atomic = name.starts_with("__atomic_") || name.starts_with("__sync_");
        return (atomic || name.strip_prefix("__builtin_").is_some_and(|name| lists(BUILTINS, name))).into();
    }
    let name = name.trim_matches('_');
    match STANDARD_ATTRIBUTES.iter().find(|(known, _)| *known == name) {
        Some((_, version)) => *version,
        None => (question != "__has_c_attribute" && lists(ATTRIBUTES, name)).into(),
    }
}
