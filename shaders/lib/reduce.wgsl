// For a kernel that `reduces`: a workgroup takes each item, and its threads each sum a share of that many quads.

var<workgroup> shares: array<vec4f, {{ reduces * workgroup // 2 }}>;

// Gives thread 0 the sums over all threads, added as a tree in a fixed order.
fn reduced(own: array<vec4f, {{ reduces }}>, local: u32) -> array<vec4f, {{ reduces }}> {
    var sums = own;
    for (var half = {{ workgroup // 2 }}u; half > 0u; half >>= 1u) {
        if local >= half && local < 2u * half {
#for k in range(reduces)
            shares[{{ k * workgroup // 2 }}u + local - half] = sums[{{ k }}];
#endfor
        }
        workgroupBarrier();
        if local < half {
#for k in range(reduces)
            sums[{{ k }}] += shares[{{ k * workgroup // 2 }}u + local];
#endfor
        }
        workgroupBarrier();
    }
    return sums;
}
