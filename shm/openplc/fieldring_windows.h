/* Moves an image's windows to and from OpenPLC's tables, one element at a time.
 * It is both C and C++, for the v4 plugin and the v3 hardware layer. */
#ifndef FIELDRING_WINDOWS_H
#define FIELDRING_WINDOWS_H

#include "fieldring.h"

/* `width` is 1, 16 or 32. The place of a bit is its byte * 8 + its bit; that of a word or a double
 * word is its index. */
typedef void (*set_input_fn)(unsigned width, uint32_t place, uint32_t value);
typedef uint32_t (*get_output_fn)(unsigned width, uint32_t place);

static inline uint32_t first_place(const fieldring_window *window)
{
    return window->width == 1 ? window->index * 8 : window->index;
}

static inline void copy_inputs(fieldring_image *image, set_input_fn set)
{
    fieldring_window window;
    for (size_t w = 0; fieldring_image_window(image, w, &window) && !window.is_output; w++) {
        uint32_t place = first_place(&window);
        for (uint32_t bit = 0; bit < window.count * 16; bit += window.width) {
            const uint16_t *word = &window.words[bit / 16];
            uint32_t value = window.width == 1    ? word[0] >> bit % 16 & 1u
                             : window.width == 16 ? word[0]
                                                  : word[0] | (uint32_t)word[1] << 16;
            set(window.width, place++, value);
        }
        if (window.valid_bit >= 0)
            set(1, (uint32_t)window.valid_bit, window.valid);
    }
}

static inline void copy_outputs(fieldring_image *image, get_output_fn get)
{
    fieldring_window window;
    for (size_t w = 0; fieldring_image_window(image, w, &window); w++) {
        uint32_t place = first_place(&window);
        for (uint32_t bit = 0; window.is_output && bit < window.count * 16; bit += window.width) {
            uint16_t *word = &window.words[bit / 16];
            uint32_t value = get(window.width, place++);
            if (window.width == 1)
                word[0] = (uint16_t)((word[0] & ~(1u << bit % 16)) | (value ? 1u << bit % 16 : 0));
            else
                word[0] = (uint16_t)value;
            if (window.width == 32)
                word[1] = (uint16_t)(value >> 16);
        }
    }
}

/* An entry of OpenPLC's tables is NULL where the program has no variable. */
#define VALUE_AT(pointer) ((pointer) ? (uint32_t)*(pointer) : 0u)

#endif
