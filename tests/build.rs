//! Lets the tests of the bf16 matmul show as ignored on a processor that would take the f32 path.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-check-cfg=cfg(avx512bf16)");
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx512bf16") && std::env::var("TARGET") == std::env::var("HOST") {
        println!("cargo::rustc-cfg=avx512bf16");
    }
}
