// Draws a picture, and takes it through stb's JPEG and PNG codecs and its resizer. Prints checksums.
#define STB_IMAGE_IMPLEMENTATION
#define STB_IMAGE_RESIZE_IMPLEMENTATION
#define STB_IMAGE_WRITE_IMPLEMENTATION
#include <stb_image.h>
#include <stb_image_resize2.h>
#include <stb_image_write.h>

enum { WIDTH = 1600, HEIGHT = 1200, CHANNELS = 3 };

static unsigned char picture[HEIGHT][WIDTH][CHANNELS], file[2 * sizeof picture];
static int length;

static void append(void *unused, void *data, int size)
{
    memcpy(file + length, data, size);
    length += size;
}

static unsigned char *report(const char *name, unsigned char *pixels, int width, int height)
{
    unsigned long sum = 0;
    for (int at = 0; at < width * height * CHANNELS; at++)
        sum += pixels[at] * (at % 251 + 1);
    printf("%s %lx\n", name, sum);
    return pixels;
}

static unsigned char *decode(const char *name)
{
    int width, height;
    unsigned char *pixels = stbi_load_from_memory(file, length, &width, &height, 0, CHANNELS);
    length = 0;
    return report(name, pixels, width, height);
}

int main(void)
{
    for (int y = 0; y < HEIGHT; y++)
        for (int x = 0; x < WIDTH; x++)
            for (int channel = 0; channel < CHANNELS; channel++)
                picture[y][x][channel] = (x * x + y * y * (channel + 1)) >> 11 ^ (x / 64 + y / 48) * 16;
    stbi_write_jpg_to_func(append, 0, WIDTH, HEIGHT, CHANNELS, picture, 90);
    unsigned char *pixels = decode("jpeg");
    int width = WIDTH * 3 / 5, height = HEIGHT * 3 / 5;
    pixels = report("resized", stbir_resize_uint8_srgb(pixels, WIDTH, HEIGHT, 0, 0, width, height, 0, STBIR_RGB), width, height);
    stbi_write_png_to_func(append, 0, width, height, CHANNELS, pixels, 0);
    decode("png");
}
