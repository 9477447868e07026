// Threefry-4x32-20 (Salmon, Moraes, Dror and Shaw, 2011): 128 random bits from a counter and a key.

fn rotated(x: u32, by: u32) -> u32 {
    return (x << by) | (x >> (32u - by));
}

fn two_rounds(state: vec4u, by: vec4u) -> vec4u {
    var x = state;
    x.x += x.y;
    x.y = rotated(x.y, by.x) ^ x.x;
    x.z += x.w;
    x.w = rotated(x.w, by.y) ^ x.z;
    x.x += x.w;
    x.w = rotated(x.w, by.z) ^ x.x;
    x.z += x.y;
    x.y = rotated(x.y, by.w) ^ x.z;
    return x;
}

fn first_four_rounds(x: vec4u) -> vec4u {
    return two_rounds(two_rounds(x, vec4u(10u, 26u, 11u, 21u)), vec4u(13u, 27u, 23u, 5u));
}

fn second_four_rounds(x: vec4u) -> vec4u {
    return two_rounds(two_rounds(x, vec4u(6u, 20u, 17u, 11u)), vec4u(25u, 10u, 18u, 20u));
}

fn threefry(counter: vec4u, key: vec4u) -> vec4u {
    let parity = 0x1BD11BDAu ^ key.x ^ key.y ^ key.z ^ key.w;
    var x = counter + key;
    x = first_four_rounds(x) + vec4u(key.yzw, parity + 1u);
    x = second_four_rounds(x) + vec4u(key.zw, parity, key.x + 2u);
    x = first_four_rounds(x) + vec4u(key.w, parity, key.x, key.y + 3u);
    x = second_four_rounds(x) + vec4u(parity, key.xy, key.z + 4u);
    return first_four_rounds(x) + vec4u(key.xyz, key.w + 5u);
}

// 23 bits and a half, so that both u and 1 - u are exact and neither is 0.
fn uniforms(bits: vec4u) -> vec4f {
    return (vec4f(bits >> vec4u(9u)) + 0.5) / 8388608.0;
}
