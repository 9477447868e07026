// The two pair sums as one would write them in CUDA: a target for each thread, and the sources in tiles of shared memory.

constexpr int TILE = 256;

template <int WIDTH, int SUMS, class Terms>
__device__ void over_sources(const float* points, float* sums, int count, Terms add) {
    __shared__ float tile[TILE * WIDTH];
    const int target = blockIdx.x * TILE + threadIdx.x;
    float own[WIDTH], total[SUMS] = {};
    for (int k = 0; k < WIDTH; k++) own[k] = points[min(target, count - 1) * WIDTH + k];
    for (int first = 0; first < count; first += TILE) {
        const int length = min(TILE, count - first);
        for (int k = threadIdx.x; k < length * WIDTH; k += TILE) tile[k] = points[first * WIDTH + k];
        __syncthreads();
        float part[SUMS] = {};
#pragma unroll 4
        for (int source = 0; source < length; source++) add(own, tile + source * WIDTH, part);
        for (int k = 0; k < SUMS; k++) total[k] += part[k];
        __syncthreads();
    }
    for (int k = 0; k < SUMS && target < count; k++) sums[target * SUMS + k] = total[k];
}

extern "C" __global__ void gaussian(const float* points, float* sums, int count) {
    over_sources<10, 1>(points, sums, count, [](const float* own, const float* other, float* part) {
        float square = 0;
        for (int k = 0; k < 10; k++) square += (own[k] - other[k]) * (own[k] - other[k]);
        part[0] += expf(-0.1f * square);
    });
}

// A point is (x, v). The sums are w, w dv and (w / s) dx dv, with s = 1 + |dx|^2 and w = s^-0.2.
extern "C" __global__ void flock(const float* points, float* sums, int count) {
    over_sources<6, 13>(points, sums, count, [](const float* own, const float* other, float* part) {
        float dx[3], dv[3], s = 1;
        for (int k = 0; k < 3; k++) {
            dx[k] = own[k] - other[k];
            dv[k] = other[3 + k] - own[3 + k];
            s += dx[k] * dx[k];
        }
        const float w = powf(s, -0.2f), slope = w / s;
        part[0] += w;
        for (int k = 0; k < 3; k++) {
            part[1 + k] += w * dv[k];
            for (int j = 0; j < 3; j++) part[4 + 3 * k + j] += slope * dx[k] * dv[j];
        }
    });
}
