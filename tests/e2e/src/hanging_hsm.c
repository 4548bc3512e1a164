// A PKCS#11 library that passes every call on to MODULE, but whose C_Sign first waits for as long
// as the file HANG_FILE exists. A call that waits creates HUNG_FILE.

#include <dlfcn.h>
#include <fcntl.h>
#include <stddef.h>
#include <unistd.h>

enum { CKR_OK = 0, CKR_GENERAL_ERROR = 5, FUNCTIONS = 68, C_SIGN = 43 };

// CK_FUNCTION_LIST, of PKCS#11 v2.40 section 3.6.
struct function_list {
    unsigned char version[2];
    void *functions[FUNCTIONS];
};

typedef unsigned long get_function_list(struct function_list **);
typedef unsigned long sign(unsigned long, void *, unsigned long, void *, unsigned long *);

static struct function_list ours;
static sign *their_sign;

static unsigned long hanging_sign(unsigned long session, void *data, unsigned long data_length,
                                  void *signature, unsigned long *signature_length) {
    while (access(HANG_FILE, F_OK) == 0) {
        close(open(HUNG_FILE, O_CREAT | O_WRONLY, 0600));
        usleep(20000);
    }
    return their_sign(session, data, data_length, signature, signature_length);
}

unsigned long C_GetFunctionList(struct function_list **list) {
    if (their_sign == NULL) {
        void *module = dlopen(MODULE, RTLD_NOW | RTLD_LOCAL);
        get_function_list *get = module ? dlsym(module, "C_GetFunctionList") : NULL;
        struct function_list *theirs;
        if (get == NULL || get(&theirs) != CKR_OK) {
            return CKR_GENERAL_ERROR;
        }
        ours = *theirs;
        ours.functions[C_SIGN] = hanging_sign;
        their_sign = theirs->functions[C_SIGN];
    }
    *list = &ours;
    return CKR_OK;
}
